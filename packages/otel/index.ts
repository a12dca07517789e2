// The `nestwire/otel` entry point.
export {
  instrumentWire,
  type WireInstrumentation,
  type WireInstrumentationOptions,
} from './instrument-wire.js';
