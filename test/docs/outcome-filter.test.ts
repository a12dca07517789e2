import { runInThisContext } from 'node:vm';
import * as common from '@nestjs/common';
import * as core from '@nestjs/core';
import * as nestwire from 'nestwire';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { clientOf, startHttp } from '../support/apps.js';
import { freePort } from '../support/ports.js';
import { examplesOf } from './pages.js';

test("the manual's filter gives an HTTP client the outcome, and keeps the status", async () => {
  const { code } = examplesOf('docs/errors.md').find(({ name }) => name === 'outcome.filter.ts')!;
  const modules: Record<string, object> = {
    '@nestjs/common': common,
    '@nestjs/core': core,
    nestwire,
  };
  const script = ts.transpile(code, {
    target: ts.ScriptTarget.ES2022,
    module: ts.ModuleKind.CommonJS,
    experimentalDecorators: true,
  });
  const exported: any = {};
  runInThisContext(`(exports, require) => {${script}}`)(exported, (name: string) => modules[name]);
  const client = clientOf(await freePort(), { connectTimeoutMs: 50 });

  @common.Controller()
  class Gateway {
    @common.Get()
    get() {
      return client.send('any', 1);
    }
  }
  const { request } = await startHttp({ controllers: [Gateway] }, (app) =>
    app.useGlobalFilters(new exported.OutcomeFilter(app.getHttpAdapter())),
  );
  const { status, headers } = await request('/');
  expect([status, headers.get('outcome')]).toEqual([503, 'not-run']);
});
