// Compiled against the built package. Each `@ts-expect-error` fails the build if its line compiles.
import type { Readable } from 'node:stream';
import { ParseIntPipe, type StreamableFile } from '@nestjs/common';
import { Ctx, MessagePattern, Payload } from '@nestjs/microservices';
import {
  type CallPattern,
  defineCall,
  defineEvent,
  defineStream,
  type PayloadOf,
  type ReplyOf,
  Tx,
  type TypedClient,
  TypedEventPattern,
  TypedMessagePattern,
  WIRE_TRANSPORT,
  WireClient,
  type WireContext,
} from 'nestwire';
import { type Observable, of } from 'rxjs';

class Product {
  id!: string;
  addedAt!: Date;
  isNew() {
    return true;
  }
}
class Rename {
  id!: string;
  name!: string;
  tags?: string[];
  trimmed() {
    return this.name.trim();
  }
}
class Masked extends Product {
  toJSON() {
    return { id: this.id };
  }
}

const Products = {
  get: defineCall<string, Product>('product.get'),
  find: defineCall<string, Product | null>('product.find'),
  rename: defineCall<Rename>('product.rename'),
  count: defineCall<void, number>('product.count'),
  page: defineCall<string, number, number>('product.page'),
  sum: defineCall<number[], number>({ cmd: 'sum' }),
  export: defineStream<{ since: Date }, Product>('product.export'),
  photo: defineStream<string, Buffer>('product.photo'),
  changed: defineEvent<{ id: string }>('product.changed'),
};

const untyped = new WireClient();
const client: TypedClient = untyped;
const json: TypedClient<'json'> = untyped;

export async function consumer() {
  const product = await client.call(Products.get, 'a', { timeoutMs: 5 });
  product satisfies ReplyOf<typeof Products.get> satisfies { addedAt: Date };
  (await json.call(Products.get, 'a')).addedAt satisfies string;
  (await client.call(Products.count)) satisfies number;
  await client.call(Products.count, undefined, { retries: 1 });
  await client.call(Products.rename, new Rename());
  await client.call(Products.rename, { id: 'a', name: 'b' });
  client.send(Products.sum, [1, 2]) satisfies Observable<number>;
  client.send(Products.export, { since: new Date() }) satisfies Observable<{ id: string }>;
  client.stream(Products.export, { since: new Date() }) satisfies AsyncIterable<{ id: string }>;
  const change: PayloadOf<typeof Products.changed> = { id: 'a' };
  client.emit(Products.changed, change, { confirm: 'handled', idempotencyKey: 'a' });
  client.broadcast(Products.changed, change).subscribe(({ failed }) => failed);
  Products.get satisfies string;
  await client.close();
  untyped.send<number>('prodct.get', 42);

  // @ts-expect-error -- a method does not arrive
  product.isNew();
  // @ts-expect-error -- a misspelt pattern
  client.send(Products.gte, 'a');
  // @ts-expect-error -- a pattern that is not declared
  client.send('prodct.get', 42);
  // @ts-expect-error -- an object pattern that is not declared
  client.send({ cmd: 'smu' }, [1]);
  // @ts-expect-error -- the reply is not the caller's to choose
  client.send<number>(Products.get, 'a');
  // @ts-expect-error -- a wrong reply
  const count: Promise<number> = client.call(Products.get, 'a');
  // @ts-expect-error -- a wrong payload
  await client.call(Products.get, 42);
  // @ts-expect-error -- no payload
  await client.call(Products.get);
  // @ts-expect-error -- options in place of the payload
  await client.call(Products.count, { retries: 1 });
  // @ts-expect-error -- a field is missing
  await client.call(Products.rename, { id: 'a' });
  // @ts-expect-error -- a misspelt field
  await client.call(Products.rename, { id: 'a', name: 'b', tag: [] });
  // @ts-expect-error -- a stream is not a call
  await client.call(Products.export, { since: new Date() });
  // @ts-expect-error -- a call is not a stream
  client.stream(Products.get, 'a');
  // @ts-expect-error -- an event has no reply
  client.send(Products.changed, change);
  // @ts-expect-error -- a call is not an event
  client.emit(Products.get, 'a');
  // @ts-expect-error -- a wrong event
  client.emit(Products.changed, { id: 1 });
  // @ts-expect-error -- a wrong event
  client.broadcast(Products.changed, {});
  return count;
}

export function callAny<Pattern extends CallPattern>(pattern: Pattern, data: PayloadOf<Pattern>) {
  return client.call(pattern, data) satisfies Promise<ReplyOf<Pattern>>;
}

class ObjectId {
  toJSON() {
    return 'a';
  }
}
const removed = defineEvent<{ id: string; by: string }>('product.removed');

type Json = string | number | boolean | null | Json[] | { [key: string]: Json };
interface Category {
  settings: Json;
  children: Category[];
}
const saveCategory = defineCall<Category, Category>('category.save');

export class Right {
  @TypedMessagePattern(saveCategory)
  recursive(category: Category) {
    return client.call(saveCategory, category);
  }
  @TypedMessagePattern(Products.get)
  plain(@Payload() _id: string, @Ctx() _context: WireContext, @Tx() _tx: object) {
    return new Product();
  }
  @TypedMessagePattern(Products.get, { transport: WIRE_TRANSPORT, extras: { a: 1 } })
  async passedOn(id: string) {
    return client.call(Products.get, id);
  }
  @TypedMessagePattern(Products.get)
  async observed(id: string) {
    return client.send(Products.get, id);
  }
  @TypedMessagePattern(Products.get)
  loose(_id: any): any {}
  @TypedMessagePattern(Products.get)
  fails(): never {
    throw new Error();
  }
  @TypedMessagePattern(Products.find)
  async find(id: string | number) {
    return id ? new Product() : null;
  }
  @TypedMessagePattern(Products.rename)
  async rename(@Payload() _change: Rename) {}
  @TypedMessagePattern(Products.rename, { fields: ['name', 'tags'] })
  picks(@Payload('name') _name: string, @Payload('tags') _tags: string[] = []) {}
  @TypedMessagePattern(Products.rename, { fields: [] })
  ignores(@Ctx() _context: WireContext) {}
  @TypedMessagePattern(Products.count)
  count(@Ctx() _context: WireContext) {
    return 1;
  }
  @TypedMessagePattern(Products.page)
  page(@Payload(ParseIntPipe) page: number) {
    return page;
  }
  @TypedMessagePattern(Products.export)
  async *generated(_query: { since: Date }) {
    yield new Product();
  }
  @TypedMessagePattern(Products.export)
  emitted() {
    return of(new Product());
  }
  @TypedMessagePattern(Products.photo)
  async file(): Promise<StreamableFile | Readable> {
    throw new Error();
  }
  @TypedEventPattern(Products.changed)
  async changed(@Payload() _change: { id: string }) {
    return 'ignored';
  }
  @TypedMessagePattern(Products.get)
  contextFirst(@Ctx() _context: WireContext, @Payload() _id: string) {
    return new Product();
  }
  @TypedEventPattern([Products.changed, removed])
  several(@Payload() _change: { id: string }) {}
  @MessagePattern(Products.sum)
  unchecked() {}
}

export class Wrong {
  // @ts-expect-error -- a wrong payload after the context
  @TypedEventPattern(Products.changed)
  contextFirst(@Ctx() _context: WireContext, @Payload() _change: number) {}
  // @ts-expect-error -- one of the events lacks a field
  @TypedEventPattern([Products.changed, removed])
  several(_change: { by: string }) {}
  // @ts-expect-error -- the reply suits only one of the patterns
  @TypedMessagePattern([Products.get, Products.find])
  severalReplies() {
    return null;
  }
  // @ts-expect-error -- callers send no payload
  @TypedMessagePattern(Products.count)
  unsent(@Payload() _filter: { id: string }) {
    return 1;
  }
  // @ts-expect-error -- a string arrives, and has none of this class's methods
  @TypedMessagePattern(Products.get)
  objectId(@Payload() _id: ObjectId) {
    return new Product();
  }
  // @ts-expect-error -- a pattern that is not declared
  @TypedMessagePattern('product.get')
  undeclared() {}
  // @ts-expect-error -- an event is not a message
  @TypedMessagePattern(Products.changed)
  event() {}
  // @ts-expect-error -- a call is not an event
  @TypedEventPattern(Products.get)
  call() {}
  // @ts-expect-error -- a wrong payload
  @TypedMessagePattern(Products.get)
  payload(_id: number) {
    return new Product();
  }
  // @ts-expect-error -- a wrong optional payload
  @TypedMessagePattern(Products.get)
  optional(_id?: number) {
    return new Product();
  }
  // @ts-expect-error -- it needs a field that callers may leave out
  @TypedMessagePattern(Products.rename)
  narrower(_change: { tags: string[] }) {}
  // @ts-expect-error -- it shares no field with the payload
  @TypedMessagePattern(Products.rename)
  unrelated(_change: { title?: string }) {}
  // @ts-expect-error -- a field in place of the payload
  @TypedEventPattern(Products.changed)
  field(_id: string) {}
  // @ts-expect-error -- there is no such field
  @TypedMessagePattern(Products.rename, { fields: ['title'] })
  noField() {}
  // @ts-expect-error -- a wrong field
  @TypedMessagePattern(Products.rename, { fields: ['id', 'name'] })
  wrongField(_id: string, _name: number) {}
  // @ts-expect-error -- a wrong reply
  @TypedMessagePattern(Products.get)
  async reply(id: string) {
    return { id };
  }
  // @ts-expect-error -- it may find nothing
  @TypedMessagePattern(Products.get)
  async nullable(id: string) {
    return id ? new Product() : null;
  }
  // @ts-expect-error -- no reply
  @TypedMessagePattern(Products.count)
  async silent() {}
  // @ts-expect-error -- its toJSON drops a field
  @TypedMessagePattern(Products.get)
  masked() {
    return new Masked();
  }
  // @ts-expect-error -- a field was not awaited
  @TypedMessagePattern(Products.get)
  unawaited() {
    return { id: Promise.resolve('a'), addedAt: new Date() };
  }
  // @ts-expect-error -- a call does not stream
  @TypedMessagePattern(Products.count)
  async *streams() {
    yield 1;
  }
  // @ts-expect-error -- an array is one reply
  @TypedMessagePattern(Products.export)
  array() {
    return [new Product()];
  }
  // @ts-expect-error -- wrong values
  @TypedMessagePattern(Products.export)
  values() {
    return of(1);
  }
}
