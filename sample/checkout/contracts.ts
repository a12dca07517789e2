import { IsInt, IsString, Max, Min } from 'class-validator';
import { defineCall, defineEvent } from 'nestwire';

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

export interface OrderPlaced {
  orderId: string;
  customer: string;
  cents: number;
}

export interface PaymentDecided {
  orderId: string;
  status: 'charged' | 'declined';
}

export const Orders = {
  place: defineCall<NewOrder, Order>('order.place'),
  get: defineCall<string, Order>('order.get'),
  /** From orders to payments. */
  placed: defineEvent<OrderPlaced>('order.placed'),
};

export const Payments = {
  /** From payments to orders. An order has one decision, for ever. */
  decided: defineEvent<PaymentDecided>('payment.decided'),
};
