import { types } from 'node:util';
import { type Codec, CodecError } from './codec.js';
import { jsonCodec } from './json-codec.js';
import { msgpackCodec } from './msgpack-codec.js';

export const FIRST_CUSTOM_CODEC_ID = 16;

/** The built-in codecs and an application's own. */
export class CodecTable {
  readonly ids: readonly number[];
  readonly names: readonly string[];
  private readonly codecs: readonly Codec[];

  constructor(custom: readonly Codec[] = []) {
    this.codecs = [msgpackCodec, jsonCodec, ...custom.map(checked)];
    this.ids = this.codecs.map(({ id }) => id);
    this.names = this.codecs.map(({ name }) => name);
  }

  byId(id: number): Codec | undefined {
    return this.codecs[this.ids.indexOf(id)];
  }

  byName(name: string): Codec | undefined {
    return this.codecs[this.names.indexOf(name)];
  }
}

/** Anything but bytes from `encode` would otherwise surface in a write that other calls share. */
function checked(codec: Codec): Codec {
  return {
    id: codec.id,
    name: codec.name,
    decode: (bytes, pattern, direction) => codec.decode(bytes, pattern, direction),
    encode(value, pattern, direction) {
      const bytes = codec.encode(value, pattern, direction);
      if (types.isUint8Array(bytes)) return bytes;
      throw new CodecError(`the ${codec.name} codec did not return bytes`);
    },
  };
}
