import { IsInt, IsString, Max, Min } from 'class-validator';

/** The payload of `order.place`. It has no price, since that is not the shopper's to say. */
export class NewOrder {
  @IsString()
  sku!: string;

  @IsInt()
  @Min(1)
  @Max(100)
  quantity!: number;
}

export interface Order {
  id: string;
  cents: number;
  status: 'pending' | 'paid' | 'cancelled';
}

/** The event `order.placed`, from orders to payments. */
export interface OrderPlaced {
  orderId: string;
  customer: string;
  cents: number;
}

/** The event `payment.decided`, from payments to orders. An order has one decision, for ever. */
export interface PaymentDecided {
  orderId: string;
  status: 'charged' | 'declined';
}
