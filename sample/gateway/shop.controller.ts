import { Body, Controller, Get, Headers, HttpCode, Param, Post, Redirect } from '@nestjs/common';
import { ApiBearerAuth, ApiExcludeEndpoint, ApiHeader } from '@nestjs/swagger';
import { InjectService, type Remote } from 'nestwire';
import { Public } from 'nestwire/auth';
import {
  type Catalog,
  NewOrder,
  type Order,
  Orders,
  type OrdersApi,
} from '../contracts/orders.contract.js';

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
    // Without Redis each provider has its own store, so a key must keep going to the same one.
    return this.orders.withOptions({ idempotencyKey, hashKey: idempotencyKey }).place(order);
  }

  @Get('orders')
  list(): Promise<Order[]> {
    return this.orders.list();
  }

  @Post('orders/:id/refund')
  @HttpCode(200)
  refund(@Param('id') id: string): Promise<Order> {
    return this.orders.refund(id);
  }
}
