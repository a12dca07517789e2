// Runs the compiler, TypeScript 7. The package named `typescript` here is TypeScript 6, since the
// Nest CLI, @nestjs/graphql and some tests need its API. Both claim the command `tsc`.
// Usage: node scripts/tsc.js [arguments]
await import(new URL('bin/tsc', import.meta.resolve('@typescript/native/package.json')).href);
