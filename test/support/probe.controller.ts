import { Controller } from '@nestjs/common';
import { Ctx, EventPattern, MessagePattern, Payload, RpcException } from '@nestjs/microservices';
import { Repeatable, type WireContext } from 'nestwire';
import { concat, NEVER, Observable, of, range } from 'rxjs';
import { gate } from './waiting.js';

/** Handlers that most tests need. Each app has its own instance, which shows what they saw. */
@Controller()
export class ProbeController {
  runs: unknown[] = [];
  contexts: WireContext[] = [];
  events: unknown[] = [];
  teardowns = 0;
  gate = gate();

  @MessagePattern('echo')
  echo(@Payload() data: unknown) {
    return data;
  }

  @MessagePattern('count')
  count(@Payload() data: unknown, @Ctx() context: WireContext) {
    this.contexts.push(context);
    return this.runs.push(data);
  }

  /** Counts, and replies when the gate opens. */
  @MessagePattern('hold')
  async hold(@Payload() data: unknown, @Ctx() context: WireContext) {
    const run = this.count(data, context);
    await this.gate.opened;
    return run;
  }

  @MessagePattern('lookup')
  @Repeatable()
  lookup(@Payload() data: unknown, @Ctx() context: WireContext) {
    return this.count(data, context);
  }

  @MessagePattern('fail')
  fail(@Payload() error: string | object, @Ctx() context: WireContext) {
    this.count(error, context);
    throw new RpcException(error);
  }

  @MessagePattern('range')
  range(@Payload() length: number, @Ctx() context: WireContext) {
    this.count(length, context);
    return range(0, length);
  }

  /** Gives the payload's items, and never ends. */
  @MessagePattern('endless')
  endless(@Payload() items: unknown[], @Ctx() context: WireContext) {
    this.count(items, context);
    return new Observable((subscriber) => {
      subscriber.add(() => this.teardowns++);
      return concat(of(...items), NEVER).subscribe(subscriber);
    });
  }

  @MessagePattern('text')
  text(@Payload() length: number, @Ctx() context: WireContext) {
    this.count(length, context);
    return 'x'.repeat(length);
  }

  @MessagePattern('headers')
  headers(@Ctx() context: WireContext) {
    return context.getMetadata();
  }

  @EventPattern('note')
  note(@Payload() data: unknown) {
    this.events.push(data);
  }

  @EventPattern('note.slow')
  async slowNote(@Payload() data: unknown) {
    await this.gate.opened;
    this.events.push(data);
  }
}
