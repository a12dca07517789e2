import { nacosSuite } from './suite.js';

nacosSuite(3);
