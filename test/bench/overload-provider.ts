import { Controller, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { GrpcMethod, MessagePattern, RpcException, Transport } from '@nestjs/microservices';
import { WireServer } from 'nestwire';
import { HOST } from '../support/ports.js';
import { programSettings } from '../support/processes.js';
import { GRPC } from './contestants.js';
import { connectToDatabase, localDatabase } from './database.js';

const { name, port, slots, queryMs, isFailing, databasePort } = programSettings();
const query = databasePort ? connectToDatabase(databasePort) : localDatabase(slots, queryMs);

@Controller()
class QueryController {
  @(name === 'grpc' ? GrpcMethod('Bench', 'Echo') : MessagePattern('echo'))
  async query() {
    if (isFailing) throw new RpcException('The database is down.');
    await query();
    return { id: 1 };
  }
}

@Module({ controllers: [QueryController] })
class QueryModule {}

const stock: Record<string, object> = {
  tcp: { transport: Transport.TCP, options: { host: HOST, port } },
  grpc: { transport: Transport.GRPC, options: { ...GRPC, url: `${HOST}:${port}` } },
};
const app = await NestFactory.createMicroservice(QueryModule, {
  ...(stock[name] ?? {
    strategy: new WireServer({ host: HOST, port, shedLoad: name === 'tuned' }),
  }),
  logger: false,
});
await app.listen();
process.send!('ready');
