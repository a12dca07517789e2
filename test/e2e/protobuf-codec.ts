import type { Codec } from 'nestwire';
import type { Service } from 'protobufjs';

/** Carries the methods of a protobuf service. Each pattern is the name of one of them. */
export function protobufCodec(service: Service): Codec {
  service.resolveAll();
  const typeOf = (pattern: string, direction: 'request' | 'reply') => {
    const method = service.methods[pattern];
    return (direction === 'request' ? method.resolvedRequestType : method.resolvedResponseType)!;
  };
  return {
    id: 16,
    name: 'protobuf',
    encode(value, pattern, direction) {
      const type = typeOf(pattern, direction);
      const message = value as Record<string, unknown>;
      if (type.verify(message) !== null) throw new TypeError(`Not a ${type.name}`);
      return type.encode(message).finish();
    },
    decode(bytes, pattern, direction) {
      const type = typeOf(pattern, direction);
      return type.toObject(type.decode(bytes), { defaults: true });
    },
  };
}
