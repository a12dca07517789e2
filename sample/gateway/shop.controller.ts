import type { IncomingMessage } from 'node:http';
import {
  BadRequestException,
  Body,
  Controller,
  Get,
  Headers,
  HttpCode,
  Param,
  Post,
  Redirect,
  Req,
  type StreamableFile,
} from '@nestjs/common';
import { ApiBearerAuth, ApiExcludeEndpoint, ApiHeader } from '@nestjs/swagger';
import { InjectService, type Remote, streamResponse, type WireError } from 'nestwire';
import { Public } from 'nestwire/auth';
import {
  type Catalog,
  NewOrder,
  type Order,
  Orders,
  type OrdersApi,
} from '../contracts/orders.contract.js';
import { fromJsonLines } from './json-lines.js';

const JSON_LINES = 'application/x-ndjson';

/** The gateway checks the token, and the provider checks it again, with the permissions. */
@Controller()
@ApiBearerAuth()
export class ShopController {
  constructor(@InjectService(Orders) private readonly orders: Remote<OrdersApi>) {}

  @Get()
  @Public()
  @Redirect('/docs')
  @ApiExcludeEndpoint()
  home(): void {}

  @Get('catalog')
  @Public()
  catalog(): Promise<Catalog> {
    return this.orders.catalog();
  }

  @Post('orders')
  @ApiHeader({ name: 'Idempotency-Key', required: false })
  place(
    @Body() order: NewOrder,
    @Headers('Idempotency-Key') idempotencyKey?: string,
  ): Promise<Order> {
    // The gateway only passes the key on. The providers keep keys in the database that they share,
    // so a repeat may go to either of them.
    return this.orders.withOptions({ idempotencyKey }).place(order);
  }

  @Get('orders')
  list(): Promise<Order[]> {
    return this.orders.list();
  }

  /** A slow download slows the provider's reading of its database, and a closed one ends it. */
  @Get('orders/export')
  export(): Promise<StreamableFile> {
    return streamResponse(this.orders.export(), { format: 'ndjson' });
  }

  @Post('orders/import')
  async import(@Req() request: IncomingMessage): Promise<{ imported: number }> {
    if (request.headers['content-type']?.split(';')[0] !== JSON_LINES) {
      throw new BadRequestException(`Send one order on each line, as ${JSON_LINES}.`);
    }
    const input = fromJsonLines(request.iterator({ destroyOnReturn: false }));
    try {
      return await this.orders.withOptions({ input }).import();
    } catch (error) {
      const { cause } = error as WireError;
      throw cause instanceof BadRequestException ? cause : error;
    }
  }

  @Post('orders/:id/refund')
  @HttpCode(200)
  refund(@Param('id') id: string): Promise<Order> {
    return this.orders.refund(id);
  }
}
