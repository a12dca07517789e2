// A provider with a small heap, whose limited event handler never ends.
import { getHeapStatistics } from 'node:v8';
import { Controller, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { EventPattern, MessagePattern, Payload } from '@nestjs/microservices';
import { MaxConcurrentCalls, WireServer } from 'nestwire';
import { HOST } from '../support/ports.js';
import { programSettings } from '../support/processes.js';
import { gate } from '../support/waiting.js';

programSettings();
const printer = gate();

@Controller()
class PrintController {
  @EventPattern('print')
  @MaxConcurrentCalls(1)
  print() {
    return printer.opened;
  }

  @MessagePattern('count')
  count(@Payload() rows: object[]) {
    return rows.length;
  }
}

@Module({ controllers: [PrintController] })
class PrintModule {}

const strategy = new WireServer({ host: HOST, port: 0 });
const app = await NestFactory.createMicroservice(PrintModule, { strategy, logger: false });
await app.listen();
const { port } = strategy.unwrap<any>().address();
process.send!({ port, limitBytes: getHeapStatistics().heap_size_limit / 4 });
