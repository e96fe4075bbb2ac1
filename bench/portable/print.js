import process from 'node:process';
import { measureRows } from './rows.js';

console.log(JSON.stringify(await measureRows(Number(process.argv[2]))));
