import { Injectable } from '@nestjs/common';
import { Snowflake } from 'nestwire';
import type { Catalog, NewOrder, Order } from '../contracts/orders.contract.js';
import { Database } from '../platform/database.js';
import { settings } from '../platform/settings.js';

const MAX_LISTED = 100;
const PAGE_ORDERS = 500;

/** Orders and their charges. */
@Injectable()
export class OrderBook {
  private readonly ids = new Snowflake({ workerId: settings.workerId });

  constructor(private readonly database: Database) {}

  products(): Catalog['products'] {
    return this.database.query('SELECT sku, price_cents AS priceCents FROM products');
  }

  /** Undefined if there is no such product. Call it within a transaction. */
  place(customer: string, { sku, quantity }: NewOrder): Order | undefined {
    const product = this.products().find((each) => each.sku === sku);
    if (!product) return undefined;
    const id = this.ids.next().toString();
    this.database.run(
      'INSERT INTO orders (id, customer, sku, quantity) VALUES (?, ?, ?, ?)',
      id,
      customer,
      sku,
      quantity,
    );
    this.database.run('INSERT INTO charges VALUES (?, ?)', id, product.priceCents * quantity);
    return this.find(customer, id);
  }

  /**
   * Finds an order that an earlier version of the shop placed. That version kept the idempotency
   * key in a column of the order, so the key table does not know it, and a repeat would otherwise
   * order again.
   */
  findByKey(customer: string, key: string | undefined): Order | undefined {
    const sql = 'SELECT id FROM orders WHERE idempotency_key = ?';
    const row = this.database.query<{ id: string }>(sql, key ?? null).at(0);
    return row && this.find(customer, row.id);
  }

  /** Undefined if the customer has no such order. */
  refund(customer: string, id: string): Order | undefined {
    if (!this.find(customer, id)) return undefined;
    this.database.run(
      'INSERT INTO charges SELECT order_id, -SUM(cents) FROM charges WHERE order_id = ? GROUP BY order_id HAVING SUM(cents) > 0',
      id,
    );
    return this.find(customer, id);
  }

  /** The latest first. */
  list(customer: string): Order[] {
    const sql = `SELECT id FROM orders WHERE customer = ? ORDER BY rowid DESC LIMIT ${MAX_LISTED}`;
    return this.database
      .query<{ id: string }>(sql, customer)
      .map(({ id }) => this.find(customer, id)!);
  }

  /** The oldest first. Each page is read only when the one before it has been taken. */
  async *all(customer: string): AsyncGenerator<Order> {
    const sql = `SELECT rowid, id FROM orders WHERE customer = ? AND rowid > ? ORDER BY rowid LIMIT ${PAGE_ORDERS}`;
    for (let after = 0; ;) {
      const page = this.database.query<{ rowid: number; id: string }>(sql, customer, after);
      if (page.length === 0) return;
      for (const { id } of page) yield this.find(customer, id)!;
      after = page.at(-1)!.rowid;
    }
  }

  private find(customer: string, id: string): Order | undefined {
    const sql = 'SELECT id, sku, quantity FROM orders WHERE customer = ? AND id = ?';
    const order = this.database.query<Omit<Order, 'charges'>>(sql, customer, id).at(0);
    const charges = this.database.query<{ cents: number }>(
      'SELECT cents FROM charges WHERE order_id = ? ORDER BY rowid',
      id,
    );
    return order && { ...order, charges: charges.map(({ cents }) => cents) };
  }
}
