import './recorder.js';
import 'shared-cuckoo';
