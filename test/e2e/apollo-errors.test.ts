// Apollo's driver sends a failed call's status and body, as it does those of an HttpException.
import { ApolloDriver } from '@nestjs/apollo';
import { GraphQLModule, Query, Resolver } from '@nestjs/graphql';
import { RpcException } from '@nestjs/microservices';
import { expect, test } from 'vitest';
import { logs, startHandlers, startHttp } from '../support/apps.js';

async function answerWhenThrown(thrown: object) {
  const { client } = await startHandlers({ pay: () => Promise.reject(new RpcException(thrown)) });
  @Resolver()
  class Fields {
    @Query('local') local() {
      return 'done';
    }
    @Query('remote') remote() {
      return client.call('pay');
    }
  }
  const typeDefs = 'type Query { local: String, remote: String }';
  const imports = [GraphQLModule.forRoot({ driver: ApolloDriver, typeDefs })];
  const { request } = await startHttp({ imports, providers: [Fields] });
  const { body } = await request('/graphql', {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: '{"query":"{local remote}"}',
  });
  return body;
}

test("an error that holds a BigInt does not cost the other fields' results", async () => {
  expect(await answerWhenThrown({ statusCode: 409, message: 'Taken', id: 7n })).toMatchObject({
    data: { local: 'done', remote: null },
    errors: [{ message: 'Taken', extensions: { status: 409, originalError: { id: '7' } } }],
  });
});

test("a bank's 401 that a handler rethrows is not taken for the user's", async () => {
  const response = { statusCode: 401, account: 'hunter2' };
  const body = await answerWhenThrown({ status: 401, message: 'Refused', response });
  expect(body.errors).toMatchObject([{ extensions: { code: 'INTERNAL_SERVER_ERROR' } }]);
  expect(JSON.stringify(body)).not.toContain('hunter2');
});

test("a bank's 401 does not outrank the statusCode that a handler has put beside it", async () => {
  const body = await answerWhenThrown({ status: 401, statusCode: 502, message: 'Refused' });
  expect(body.errors).toMatchObject([
    { extensions: { code: 'INTERNAL_SERVER_ERROR', status: 502 } },
  ]);
});

test("a BigInt in a handler's extensions is sent as text", async () => {
  expect(await answerWhenThrown({ message: 'Taken', extensions: { id: 7n } })).toMatchObject({
    data: { local: 'done', remote: null },
    errors: [{ message: 'Taken', extensions: { id: '7' } }],
  });
});

test("a provider's failure is logged with its pattern, and without its message", async () => {
  await answerWhenThrown({ statusCode: 503, message: 'No ledger for hunter2' });
  const line = logs.find((each) => /A GraphQL resolver failed.*"pay".*UNAVAILABLE/.test(each));
  expect(line).toBeDefined();
  expect(line).not.toContain('hunter2');
});
