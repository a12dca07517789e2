import { resolve } from 'node:path';
import { expect, test } from 'vitest';
import { locked, Project } from './installed-app.js';

const app = new Project();
const PEERS = ['@nestjs/common', '@nestjs/core', '@nestjs/microservices', 'rxjs', '@types/node'];

const PROGRAM = `
  import { defineCall, type TypedClient, TypedMessagePattern } from 'nestwire';
  import { z } from 'zod';

  const Id = z.string().brand<'Id'>();
  const Product = z.object({
    id: Id,
    addedAt: z.date(),
    details: z.json(),
    price: z.discriminatedUnion('kind', [
      z.object({ kind: z.literal('free') }),
      z.object({ kind: z.literal('fixed'), cents: z.bigint() }),
    ]),
    get parts() {
      return z.array(Product);
    },
  });
  type Product = z.infer<typeof Product>;
  const Query = z.object({ text: z.string(), limit: z.number().default(10) });

  const get = defineCall<z.infer<typeof Id>, Product>('product.get');
  const search = defineCall<z.input<typeof Query>, Product[], z.output<typeof Query>>('search');

  declare const client: TypedClient;
  export async function consume() {
    const [found]: Product[] = await client.call(search, { text: 'mug' });
    await client.call(get, found.parts[0].id);
    // @ts-expect-error -- not an Id
    await client.call(get, 'mug');
    // @ts-expect-error -- no text
    await client.call(search, { limit: 1 });
  }

  export class Products {
    @TypedMessagePattern(search)
    async search(query: z.output<typeof Query>) {
      return [Product.parse(query)];
    }
    // @ts-expect-error -- one product, and not a list
    @TypedMessagePattern(search)
    one(query: z.output<typeof Query>) {
      return Product.parse(query);
    }
  }`;

test("typed patterns take zod's inferred types", { timeout: 300_000 }, async () => {
  app.write({
    'package.json': {},
    'tsconfig.json': {
      compilerOptions: {
        module: 'nodenext',
        types: ['node'],
        strict: true,
        skipLibCheck: true,
        experimentalDecorators: true,
        noEmit: true,
      },
    },
    'app.ts': PROGRAM,
  });
  const { tarball } = await app.pack();
  await app.install(tarball, ...locked(...PEERS), 'zod@4.7.4');
  for (const compiler of ['scripts/tsc.js', 'node_modules/typescript/bin/tsc'])
    expect(await app.succeed('node', [resolve(compiler), '-p', '.'])).toBe('');
});
