import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';

const COMPILERS = {
  7: 'scripts/tsc.js',
  6: createRequire(import.meta.url).resolve('typescript/bin/tsc'),
};

const declarations = Array.from(
  { length: 80 },
  (_, index) =>
    `item${index}: defineCall<{ id: string; of${index}?: number }, Product>('shop.item${index}'),`,
);

/** Each mistake, and what its error must say. */
const MISTAKES: [code: string, message: RegExp][] = [
  ["client.send(Shop.prodct, 'a');", /Did you mean 'product'\?/],
  ["client.send('prodct.get', 42);", /'string' is not assignable to .*CallPattern/],
  ['client.send(Shop.product, 42);', /'number' is not assignable to parameter of type 'string'/],
  ['client.call(Shop.item40, { id: 1 });', /'number' is not assignable to type 'string'/],
  ['client.call(Shop.product);', /NeedsPayload<string>/],
  ["(await client.call(Shop.product, 'a')).save();", /Property 'save' does not exist/],
  [
    'class A { @TypedMessagePattern(Shop.product) get(id: number) { return new Product(); } }',
    /FirstParameterMustAccept<string>/,
  ],
  [
    'class B { @TypedMessagePattern(Shop.product) async get(id: string) { return id; } }',
    /HandlerMustReturn<Product>/,
  ],
];

const PROGRAM = MISTAKES.map(([code]) => code).join('\n');
const PRELUDE = [
  "import { defineCall, type TypedClient, TypedMessagePattern } from 'nestwire';",
  "class Product { id = ''; cents = 0; save() {} }",
  `const Shop = { ${declarations.join(' ')} product: defineCall<string, Product>('product.get') };`,
  'declare const client: TypedClient;',
  'class Right { @TypedMessagePattern(Shop.product) get(id: string) { return new Product(); } }',
].join(' ');

/** Compiles test/types and the mistakes in one run, and gives each error with its continuation lines. */
async function errorsOf(compiler: string, strict: boolean) {
  // Inside the checkout, so that 'nestwire' is the built package.
  mkdirSync('build', { recursive: true });
  const folder = mkdtempSync('build/types-');
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const config = {
    extends: resolve('test/types/tsconfig.json'),
    compilerOptions: { strict },
    include: strict ? [resolve('test/types'), 'mistakes.ts'] : ['mistakes.ts'],
  };
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify(config));
  writeFileSync(join(folder, 'mistakes.ts'), `${PRELUDE}\n${PROGRAM}`);
  const output = await new Promise<string>((done) => {
    execFile(process.execPath, [compiler, '-p', folder], (_, stdout, stderr) =>
      done(stdout + stderr),
    );
  });
  return output.trim().split(/\n(?! )/);
}

test.each([
  { version: 7, strict: true },
  { version: 6, strict: true },
  { version: 7, strict: false },
] as const)(
  'TypeScript $version, with strict $strict, passes the type tests, and names a mistake among 80 patterns in a few words',
  { timeout: 120_000 },
  async ({ version, strict }) => {
    const errors = await errorsOf(COMPILERS[version], strict);
    expect(errors).toEqual(MISTAKES.map(([, message]) => expect.stringMatching(message)));
    expect(errors.filter((error) => error.length > 600)).toEqual([]);
  },
);
