// Compiles the recipes of docs/key-tables.md against the packed package, and runs each on its database.
import { readFileSync } from 'node:fs';
import { KeyTable } from 'nestwire/sql';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { startMariaDb, startPostgres } from '../support/databases.js';
import { locked, Project } from './installed-app.js';

const LIBRARIES = [
  'typeorm@1.1.4',
  'kysely@0.29.10',
  // The major of its client, which has no 8.
  'prisma@7.10.1',
  '@prisma/client@7.10.1',
  '@prisma/adapter-pg@7.10.1',
  // The newest that the TypeORM adapter takes.
  'nestjs-cls@6.3.1',
  '@nestjs-cls/transactional@3.3.0',
  '@nestjs-cls/transactional-adapter-typeorm@1.4.1',
];

/** The rows of the manual's table, as whole programs. They are kept as text, since they are compiled there and not here. */
const PROGRAMS = ['pg', 'mysql2', 'typeorm', 'kysely', 'prisma', 'cls'];
const programOf = (name: string) => readFileSync(`test/package/recipes/${name}.txt`, 'utf8');

const ENTITY = `import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';
@Entity('orders')
export class Order {
  @PrimaryGeneratedColumn() id!: number;
  @Column() sku!: string;
}`;

const PRISMA = `generator client {\n provider = "prisma-client-js"\n}\ndatasource db {\n provider = "postgresql"\n}
model Order {\n id Int @id @default(autoincrement())\n sku String\n @@map("orders")\n}\n`;

/** Sends one key eight times at once, and prints the replies. */
const MAIN = `import 'reflect-metadata';
import { Controller, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { MessagePattern } from '@nestjs/microservices';
import { Idempotent, WireClient, WireServer } from 'nestwire';
import { KeyTable } from 'nestwire/sql';
import { firstValueFrom } from 'rxjs';
const [name, url] = process.argv.slice(2);
const dialect = url.split(':')[0];
const pool = async () => new (await import('pg')).default.Pool({ connectionString: url });
const typeorm = async () =>
  new (await import('typeorm')).DataSource({ type: dialect, url, entities: [(await import('./order.entity.js')).Order] }).initialize();
const db = await {
  pg: pool,
  mysql2: async () => (await import('mysql2/promise')).createPool(url),
  typeorm,
  cls: typeorm,
  kysely: () => import('kysely').then(({ Kysely, PostgresDialect }) => new Kysely({ dialect: new PostgresDialect({ pool }) })),
  prisma: async () => new (await import('@prisma/client')).PrismaClient({ adapter: new (await import('@prisma/adapter-pg')).PrismaPg({ connectionString: url }) }),
}[name]();
const { createOrder, Orders = class { create(sku, context) { return createOrder(db, sku, context); } } } = await import('./' + name + '.recipe.js');
const imports = [];
if (createOrder) {
  const method = Object.getOwnPropertyDescriptor(Orders.prototype, 'create');
  Reflect.decorate([MessagePattern('order.create'), Idempotent({ keyTable: new KeyTable({ dialect }) })], Orders.prototype, 'create', method);
  const { Ctx, Payload } = await import('@nestjs/microservices');
  Payload()(Orders.prototype, 'create', 0);
  Ctx()(Orders.prototype, 'create', 1);
  Controller()(Orders);
} else {
  const { ClsModule } = await import('nestjs-cls');
  const { ClsPluginTransactional } = await import('@nestjs-cls/transactional');
  const { TransactionalAdapterTypeOrm } = await import('@nestjs-cls/transactional-adapter-typeorm');
  const source = { module: class Source {}, providers: [{ provide: 'db', useValue: db }], exports: ['db'] };
  const adapter = new TransactionalAdapterTypeOrm({ dataSourceToken: 'db' });
  imports.push(ClsModule.forRoot({ plugins: [new ClsPluginTransactional({ imports: [source], adapter })] }));
}
class App {}
Module({ imports, controllers: [Orders] })(App);
const strategy = new WireServer({ host: '127.0.0.1', port: 0 });
await (await NestFactory.createMicroservice(App, { strategy, logger: ['error'] })).listen();
const client = new WireClient({ host: '127.0.0.1', port: strategy.unwrap().address().port });
const order = () => firstValueFrom(client.send('order.create', name, { idempotencyKey: name })).catch(({ message }) => message);
console.log(JSON.stringify(await Promise.all(Array.from({ length: 8 }, order))));
process.exit();
`;

const project = new Project();
const [postgres, mariaDb] = await Promise.all([startPostgres(), startMariaDb()]);
afterAll(() => Promise.all([postgres.close(), mariaDb.close()]));

beforeAll(async () => {
  const compilerOptions = {
    module: 'nodenext',
    target: 'es2023',
    strict: true,
    skipLibCheck: true,
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
    types: ['node'],
  };
  project.write({
    ...Object.fromEntries(PROGRAMS.map((name) => [`${name}.recipe.ts`, programOf(name)])),
    'package.json': { type: 'module' },
    'tsconfig.json': { compilerOptions },
    'order.entity.ts': ENTITY,
    'schema.prisma': PRISMA,
    'main.js': MAIN,
  });
  const nest = [
    '@nestjs/common',
    '@nestjs/core',
    '@nestjs/microservices',
    'reflect-metadata',
    'rxjs',
  ];
  const rest = locked(...nest, 'pg', '@types/pg', '@types/node', 'mysql2', 'typescript');
  await project.install('--ignore-scripts', (await project.pack()).tarball, ...rest, ...LIBRARIES);
  // Generating a client needs neither the migration engine, which would be downloaded, nor a check for updates.
  const env = { PRISMA_SCHEMA_ENGINE_BINARY: process.execPath, CHECKPOINT_DISABLE: '1' };
  await project.succeed('npx', ['prisma', 'generate'], { env });
  await project.succeed('npx', ['tsc']);
  await postgres.pool.query('CREATE TABLE orders (id serial, sku text)');
  await mariaDb.pool.query('CREATE TABLE orders (id integer AUTO_INCREMENT PRIMARY KEY, sku text)');
}, 300_000);

test.each(PROGRAMS)("the program for %s uses the manual's query", (name) => {
  const [, query] = /\(sql, params\) => (.*),$/m.exec(programOf(name))!;
  expect(readFileSync('docs/key-tables.md', 'utf8')).toContain(`\`${query}\``);
});

test.each([
  ['pg', 'postgres'],
  ['mysql2', 'mysql'],
  ['typeorm', 'postgres'],
  ['typeorm', 'mysql'],
  ['kysely', 'postgres'],
  ['prisma', 'postgres'],
  ['cls', 'postgres'],
] as const)(
  'the recipe for %s makes one order on %s, and misses its table loudly',
  async (name, dialect) => {
    const { url, pool } = dialect === 'mysql' ? mariaDb : postgres;
    const query = (sql: string) => (pool as any).query(sql);
    const run = async () =>
      JSON.parse(await project.succeed(process.execPath, ['main.js', name, url]));
    await query('DROP TABLE IF EXISTS nestwire_keys');
    expect((await run())[0]).toContain('keyTable.create');

    await new KeyTable({ dialect }).create(query);
    await query('DELETE FROM orders');
    const replies = await run();
    const { rows, 0: found = rows } = await query('SELECT id FROM orders');
    expect(found).toHaveLength(1);
    expect(replies).toMatchObject(Array(8).fill(found[0]));
  },
);
