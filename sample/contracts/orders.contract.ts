import { ApiProperty } from '@nestjs/swagger';
import { IsInt, IsString, Max, Min } from 'class-validator';
import { defineService } from 'nestwire';

export class NewOrder {
  @ApiProperty({ example: 'kettle' })
  @IsString()
  sku!: string;

  @ApiProperty({ example: 1 })
  @Max(100)
  @Min(1)
  @IsInt()
  quantity!: number;
}

export interface Order {
  id: string;
  sku: string;
  quantity: number;
  /** Amounts in cents. A refund is negative. */
  charges: number[];
}

export interface Catalog {
  products: { sku: string; priceCents: number }[];
  servedBy: string;
}

export interface OrdersApi {
  catalog(): Catalog;
  place(order: NewOrder): Order;
  list(): Order[];
  refund(id: string): Order;
  /** Every order of the user, however many. */
  export(): AsyncIterable<Order>;
  /** Places an order for each `NewOrder` in the call's input. */
  import(): Promise<{ imported: number }>;
}

export const Orders = defineService<OrdersApi>('orders', {
  catalog: 'call',
  place: 'call',
  list: 'call',
  refund: 'call',
  export: 'stream',
  import: 'call',
});
