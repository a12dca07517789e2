import { createParamDecorator, type ExecutionContext } from '@nestjs/common';
import type { WireContext } from '../../pipeline/wire-context.js';

const PARAMETER_TYPES = 'design:paramtypes';

const injectTx = createParamDecorator((_data: unknown, execution: ExecutionContext): unknown => {
  const tx: unknown = execution.getArgByIndex<WireContext | undefined>(1)?.tx;
  if (tx !== undefined) return tx;
  throw new Error(
    `${execution.getClass().name}.${execution.getHandler().name} has a @Tx() parameter, but no transaction. Give it @Idempotent({ transactional: true }).`,
  );
});

/**
 * Gives a `transactional` handler its transaction, as the SQL library's own handle. It is `context.tx`.
 *
 * @example
 * ```ts
 * @MessagePattern('order.create')
 * @Idempotent({ required: true, transactional: true })
 * async create(@Payload() { sku }: NewOrder, @Tx() tx: PoolClient) {
 *   const { rows } = await tx.query('INSERT INTO orders (sku) VALUES ($1) RETURNING id', [sku]);
 *   return rows[0];
 * }
 * ```
 */
export function Tx(): ParameterDecorator {
  return (target, name, index) => {
    // With `validateCustomDecorators`, a `ValidationPipe` would copy the handle into a new `EntityManager`.
    // It leaves a parameter of the type Object alone.
    const types = Reflect.getOwnMetadata(PARAMETER_TYPES, target, name!) as unknown[] | undefined;
    if (types) types[index] = Object;
    injectTx()(target, name, index);
  };
}
