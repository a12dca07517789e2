// Holds every row of the table of patches to the same rules.
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { ApolloDriver } from '@nestjs/apollo';
import { GraphQLModule } from '@nestjs/graphql';
import { ResolversExplorerService } from '../../node_modules/@nestjs/graphql/dist/services/resolvers-explorer.service.js';
import { ClientsModule } from '@nestjs/microservices';
import { WireClient, wireClientOptions, WireError, WireExceptionFilter } from 'nestwire';
import { WireAuthModule } from 'nestwire/auth';
import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { nameOfPatch, PATCH_IDS, PATCHES } from '../../packages/transport/nest/patch-table.js';
import { logs, startHandlers, startHttp, wireServer } from '../support/apps.js';
import { SECRET } from '../support/tokens.js';

/** Each method that the start-up check covers. Beneath its patch is a recorder, and beneath that Nest's own function. */
const SITES = PATCH_IDS.flatMap((id) => {
  const { methods, exercises = [], ifLost } = PATCHES[id];
  const target: any = id === 'resolvers' ? ResolversExplorerService.prototype : PATCHES[id].target;
  return methods
    .filter((key) => target && key in target)
    .map((key) => {
      const stock = target[key];
      const reached: { self: unknown; args: unknown[]; result: unknown }[] = [];
      const recorder = function (this: unknown, ...args: unknown[]) {
        const result = stock.apply(this, args);
        reached.push({ self: this, args, result });
        return result;
      };
      Object.defineProperty(target, key, { value: recorder, configurable: true, writable: true });
      return { name: nameOfPatch(id, key), target, key, stock, reached, exercises, ifLost };
    });
});

let isInstalled = false;
beforeEach(async () => {
  if (isInstalled) return;
  isInstalled = true;
  wireServer();
  new WireClient();
  new WireExceptionFilter();
  new WireError({ message: 'Making one installs its patch.' });
  const graphql = GraphQLModule.forRoot({
    driver: ApolloDriver,
    typeDefs: 'type Query { a: Int }',
  });
  await startHttp({ imports: [graphql, WireAuthModule.forRoot({ secret: SECRET })] });
  logs.length = 0;
});

const startWithClientsOnly = () =>
  startHttp({
    imports: [
      ClientsModule.register(['A', 'B'].map((name) => ({ name, ...wireClientOptions({}) }))),
    ],
  });

describe.each(SITES)('the patch on $name', (site) => {
  const { name, target, key, stock, reached, exercises, ifLost } = site;

  /** Acts as another library that wraps the method after nestwire has. */
  function wrapAround(inner: (...args: unknown[]) => unknown) {
    const patched = target[key];
    target[key] = function (this: unknown, ...args: unknown[]) {
      return inner.apply(this, args);
    };
    onTestFinished(() => void (target[key] = patched));
  }

  describe.each([
    ['a server', () => startHandlers({ echo: (data) => data })],
    ['only clients', startWithClientsOnly],
  ])('in an app with %s', (_, start) => {
    it('is missed, once, if a library calls around it', async () => {
      wrapAround(stock);
      await start();
      expect(logs).toEqual([expect.stringContaining(`has replaced Nest's ${name},`)]);
      // A server says what it loses with either of its two main patches in the same words.
      expect([ifLost, PATCHES.intercept.ifLost]).toContain(/Until then, (.*)\.$/.exec(logs[0])![1]);
    });

    it('is content under a wrapper that calls it', async () => {
      wrapAround(target[key]);
      await start();
      expect(logs).toEqual([]);
    });
  });

  // The table's dummy calls have nothing of nestwire's in them, so they serve as foreign calls too.
  it("gives Nest a call that is not nestwire's as it came, and gives back Nest's result", async () => {
    expect(exercises).not.toEqual([]);
    for (const exercise of exercises)
      await exercise(async (args, fields) => {
        const self =
          typeof target === 'function' ? target : Object.assign(Object.create(target), fields);
        reached.length = 0;
        const result = target[key].apply(self, args);
        const [seen, ...others] = reached;
        expect([seen.self === self, seen.args.length, others.length]).toEqual([
          true,
          args.length,
          0,
        ]);
        for (const [index, arg] of args.entries()) expect(seen.args[index]).toBe(arg);
        expect(await result).toBe(await seen.result);
      });
  });
});

it("every patch on one of Nest's classes is checked", () => {
  const isOnClass = (owner: string) => /^[A-Z]/.test(owner);
  for (const { owner, exercises } of Object.values(PATCHES))
    expect([owner, exercises !== undefined]).toEqual([owner, isOnClass(owner)]);
});

it.each([
  ['import', 'esm', ['WireError', 'WireExceptionFilter', 'WireClient', 'WireServer']],
  ['require', 'cjs', ['WireServer', 'WireExceptionFilter', 'WireClient', 'WireError']],
])('%s installs nothing, and each class what the table lists for it', async (how, build, order) => {
  const program = `
    import { createRequire } from 'node:module';
    const load = ${how === 'import' ? '(name) => import(name)' : 'createRequire(process.cwd() + "/")'};
    await import('reflect-metadata');
    const { PATCHES } = await load('./dist/${build}/transport/nest/patch-table.js');
    const read = () => Object.values(PATCHES).map(({ target, methods }) => target?.[methods[0]]);
    const stock = read();
    const patched = () => Object.keys(PATCHES).filter((_, index) => read()[index] !== stock[index]);
    const wire = await load('nestwire');
    await load('nestwire/auth');
    const steps = [patched()];
    for (const name of ${JSON.stringify(order)}) {
      new wire[name](name === 'WireError' ? { message: '' } : undefined);
      steps.push(patched());
    }
    console.log(JSON.stringify(steps));`;
  const args = ['--input-type=module', '-e', program];
  const { stdout } = await promisify(execFile)(process.execPath, args);
  const listedFor = (made: string[]) =>
    PATCH_IDS.filter((id) => {
      const { target, methods, installedBy } = PATCHES[id];
      return target && methods[0] in target && installedBy.some((each) => made.includes(each));
    });
  expect(JSON.parse(stdout)).toEqual(
    [0, 1, 2, 3, 4].map((made) => listedFor(order.slice(0, made))),
  );
});

it('docs/patches.md has the table', () => {
  const documented = readFileSync('docs/patches.md', 'utf8')
    .split('## Why no public hook')[0]
    .split('\n')
    .filter((line) => line.startsWith('| `'))
    .map((line) =>
      line
        .replaceAll('`', '')
        .split('|')
        .slice(1, -1)
        .map((cell) => cell.trim()),
    );
  const rows = PATCH_IDS.map((id) => {
    const { methods, installedBy, why, ifLost } = PATCHES[id];
    const names = methods.map((key) => nameOfPatch(id, key));
    return [names.join(', '), installedBy.join(', '), why, ifLost];
  });
  // A cell starts with a capital, and the warning's clause does not.
  const inLowerCase = (table: string[][]) => table.map((row) => row.with(3, row[3].toLowerCase()));
  expect(inLowerCase(documented)).toEqual(inLowerCase(rows));
});
