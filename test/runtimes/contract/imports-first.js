import 'shared-cuckoo';
import './recorder.js';
