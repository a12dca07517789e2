import { Controller, ParseIntPipe, UseGuards, ValidationPipe } from '@nestjs/common';
import { Ctx, Payload, Transport } from '@nestjs/microservices';
import { IsString } from 'class-validator';
import {
  defineCall,
  defineEvent,
  defineStream,
  Idempotent,
  type TypedClient,
  TypedEventPattern,
  TypedMessagePattern,
  type WireContext,
  WireExceptionFilter,
} from 'nestwire';
import { firstValueFrom } from 'rxjs';
import { expect, test } from 'vitest';
import { clientOf, startProvider } from '../support/apps.js';

class Note {
  @IsString() text!: string;
}

const Notes = {
  save: defineCall<Note, string>('note.save'),
  sum: defineCall<number[], number>({ role: 'math', cmd: 'sum' }),
  page: defineCall<{ page: string }, number, { page: number }>('note.page'),
  locked: defineCall('note.locked'),
  elsewhere: defineCall('note.elsewhere'),
  count: defineStream<number, number>('note.count'),
  read: defineEvent<Note>('note.read'),
  echo: defineCall<string, string>('note.echo'),
  repeat: defineCall<string, string>({ cmd: 'repeat' }),
};

@Controller()
class NotesController {
  readonly read: string[] = [];
  saves = 0;

  @TypedMessagePattern(Notes.save)
  @Idempotent()
  save(@Payload() note: Note, @Ctx() context: WireContext) {
    return `${context.getPattern()} ${note.text} ${++this.saves}`;
  }
  @TypedMessagePattern([Notes.echo, Notes.repeat])
  echo(@Ctx() _context: WireContext, @Payload() text: string) {
    return text;
  }
  @TypedMessagePattern(Notes.sum)
  sum(numbers: number[]) {
    return numbers.reduce((total, number) => total + number);
  }
  @TypedMessagePattern(Notes.page, { fields: ['page'] })
  page(@Payload('page', ParseIntPipe) page: number) {
    return page;
  }
  @UseGuards({ canActivate: () => false })
  @TypedMessagePattern(Notes.locked)
  locked() {}
  @TypedMessagePattern(Notes.elsewhere, { transport: Transport.REDIS })
  elsewhere() {}
  @TypedMessagePattern(Notes.count)
  async *count(@Payload() limit: number) {
    for (let number = 1; number <= limit; number++) yield number;
  }
  @TypedEventPattern(Notes.read)
  onRead(@Payload() note: Note) {
    this.read.push(note.text);
  }
}

async function start() {
  const { app, port } = await startProvider({ controllers: [NotesController] }, {}, (provider) =>
    provider.useGlobalPipes(new ValidationPipe()).useGlobalFilters(new WireExceptionFilter()),
  );
  const untyped = clientOf(port);
  const client: TypedClient = untyped;
  return { untyped, client, controller: app.get(NotesController) };
}

test('a declared pattern is the one that untyped callers use', async () => {
  const { client, untyped } = await start();
  expect(Notes.save).toBe('note.save');
  expect(await client.call(Notes.sum, [1, 2])).toBe(3);
  expect(await untyped.call({ cmd: 'sum', role: 'math' }, [1, 2])).toBe(3);
});

test('pipes, guards, keys, the context and the transport apply', async () => {
  const { client, untyped } = await start();
  const save = () => client.call(Notes.save, { text: 'a' }, { idempotencyKey: 'k' });
  expect([await save(), await save()]).toEqual(['note.save a 1', 'note.save a 1']);
  expect(await client.call(Notes.page, { page: '2' })).toBe(2);
  expect(await untyped.failure('note.save', { text: 1 })).toMatchObject({ statusCode: 400 });
  await expect(client.call(Notes.locked)).rejects.toMatchObject({ statusCode: 403 });
  await expect(client.call(Notes.elsewhere)).rejects.toMatchObject({ code: 'UNIMPLEMENTED' });
});

test('a handler may have several patterns, and take the context first', async () => {
  const { client } = await start();
  expect(await client.call(Notes.echo, 'a')).toBe('a');
  expect(await client.call(Notes.repeat, 'b')).toBe('b');
});

test('streams and confirmed events work', async () => {
  const { client, controller } = await start();
  const values: number[] = [];
  for await (const value of client.stream(Notes.count, 3)) values.push(value);
  await firstValueFrom(client.emit(Notes.read, { text: 'a' }, { confirm: 'handled' }));
  expect([values, controller.read]).toEqual([[1, 2, 3], ['a']]);
});

test('a payload that is not where the compiler checked it is refused', () => {
  const second = () => {
    class Late {
      @TypedMessagePattern(Notes.locked)
      handle(_user: unknown, @Payload() _data: unknown) {}
    }
    return Late;
  };
  const picked = () => {
    class Picky {
      @TypedEventPattern(Notes.read, { fields: ['text'] })
      handle(@Payload('txt') _text: string) {}
    }
    return Picky;
  };
  expect(second).toThrow(/Late\.handle.*Put @Payload\(\) first/);
  expect(picked).toThrow(/@TypedEventPattern.*Picky\.handle/);
});

test.each([[undefined], [null], [['a', 'b']]])('%j is no pattern', (pattern: any) => {
  expect(() => defineCall(pattern)).toThrow('defineCall: the pattern must be');
});
