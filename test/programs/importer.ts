// Two providers in one process with a small heap. Their handlers keep what they are sent until told.
import { getHeapStatistics } from 'node:v8';
import { Controller, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Ctx, EventPattern, MessagePattern, Payload } from '@nestjs/microservices';
import { Idempotent, WireServer } from 'nestwire';
import { HOST } from '../support/ports.js';
import { programSettings } from '../support/processes.js';
import { gate } from '../support/waiting.js';

programSettings();
let database = gate();
let started: unknown[] = [];

@Controller()
class ImportController {
  @MessagePattern('save')
  async save(@Payload() { id, rows }: any) {
    started.push(id);
    await database.opened;
    return rows.length;
  }

  @MessagePattern('save once')
  @Idempotent()
  saveOnce(@Payload() page: any) {
    return this.save(page);
  }

  @EventPattern('save later')
  saveLater(@Payload() page: any) {
    return this.save(page);
  }

  @MessagePattern('save all')
  async saveAll(@Ctx() { input }: any) {
    let count = 0;
    for await (const page of input) count += await this.save(page);
    return count;
  }

  @MessagePattern('started')
  started() {
    return started;
  }

  @MessagePattern('open')
  open() {
    database.open();
    return true;
  }

  @MessagePattern('reset')
  reset() {
    database.open();
    database = gate();
    started = [];
    return true;
  }
}

@Module({ controllers: [ImportController] })
class ImportModule {}

async function serve(options: object) {
  const text = {
    id: 16,
    name: 'text',
    encode: (value: unknown) => Buffer.from(JSON.stringify(value)),
    decode: (bytes: Buffer) => JSON.parse(bytes.toString()),
  };
  const strategy = new WireServer({
    host: HOST,
    port: 0,
    acceptNestTcp: true,
    codecs: [text],
    ...options,
  });
  const app = await NestFactory.createMicroservice(ImportModule, { strategy, logger: false });
  await app.listen();
  return strategy.unwrap<any>().address().port;
}

const deserializer = { deserialize: async (packet: unknown) => packet };
const ports = [await serve({}), await serve({ deserializer })];
process.send!({ ports, limitBytes: getHeapStatistics().heap_size_limit / 4 });
