import ts from 'typescript';
import { expect, test } from 'vitest';

const ENTRIES = {
  nestwire: 'dist/esm/transport/public.d.ts',
  'nestwire/redis': 'dist/esm/redis/index.d.ts',
  'nestwire/nacos': 'dist/esm/nacos/index.d.ts',
  'nestwire/sql': 'dist/esm/sql/index.d.ts',
  'nestwire/auth': 'dist/esm/auth/index.d.ts',
  'nestwire/testing': 'dist/esm/testing/index.d.ts',
  'nestwire/otel': 'dist/esm/otel/index.d.ts',
};

const program = ts.createProgram(Object.values(ENTRIES), {
  module: ts.ModuleKind.NodeNext,
  types: ['node'],
});

test('the declarations compile without skipLibCheck, although internal members are left out of them', () => {
  const own = program.getSourceFiles().filter(({ fileName }) => !fileName.includes('node_modules'));
  const problems = own.flatMap((file) => program.getSemanticDiagnostics(file));
  expect(own.length).toBeGreaterThan(Object.keys(ENTRIES).length);
  expect(problems.map(({ file, messageText }) => [file?.fileName, messageText])).toEqual([]);
});

test('the public API is as recorded; whatever has been released may be added to, and not changed', async () => {
  const checker = program.getTypeChecker();
  const printer = ts.createPrinter({ removeComments: true });
  const print = (node: ts.Node) =>
    printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile());

  function describe(exported: ts.Symbol) {
    const symbol = checker.getAliasedSymbol(exported);
    const own = symbol
      .declarations!.map(print)
      .join('\n')
      .replace(/^ +(private|#private)\b.*\n/gm, '')
      .replace(/^export (declare )?/gm, '');
    // What an interface inherits from one that is not exported is part of the API too.
    const inherited = (
      symbol.flags & ts.SymbolFlags.Interface
        ? checker.getDeclaredTypeOfSymbol(symbol).getProperties()
        : []
    )
      .flatMap(({ declarations }) => declarations ?? [])
      .filter(({ parent }) => !symbol.declarations!.includes(parent as ts.Declaration));
    return [own, ...inherited.map((member) => `  + ${print(member)}`)].join('\n');
  }

  const sections = Object.entries(ENTRIES).map(([name, path]) => {
    const exports = checker.getExportsOfModule(
      checker.getSymbolAtLocation(program.getSourceFile(path)!)!,
    );
    return [`## ${name}`, ...exports.sort((a, b) => (a.name < b.name ? -1 : 1)).map(describe)].join(
      '\n\n',
    );
  });
  await expect(`${sections.join('\n\n')}\n`).toMatchFileSnapshot('public-api.txt');
});
