import type { Shop } from './shop.js';
import type { Purchase } from './shoppers.js';

const PAYMENT_FOR_STATUS: Record<string, string> = { paid: 'charged', cancelled: 'declined' };

/** Holds what the shoppers were told, the orders, the payments and the cards against each other. */
export async function audit({ databases }: Shop, purchases: Purchase[]) {
  const { rows: orders } = await databases.orders.pool.query('SELECT * FROM orders');
  const { rows: payments } = await databases.payments.pool.query('SELECT * FROM payments');
  const { rows: cards } = await databases.payments.pool.query('SELECT * FROM cards');
  const orderById = new Map(orders.map((order) => [order.id, order]));
  const paymentsByOrder = Map.groupBy(payments, (payment) => payment.order_id);
  const purchasesByOrder = Map.groupBy(purchases, ({ orderIds }) => orderIds[0]);
  const violations: string[] = [];

  for (const { customer, orderIds } of purchases) {
    if (new Set(orderIds).size > 1) violations.push(`A double click made ${orderIds.join()}.`);
    if (orderById.get(orderIds[0])?.customer !== customer)
      violations.push(`Order ${orderIds[0]} was acknowledged, and does not exist.`);
  }
  for (const { id, status, customer, cents } of orders) {
    const purchaseCount = purchasesByOrder.get(id)?.length ?? 0;
    if (purchaseCount !== 1) violations.push(`Order ${id} is for ${purchaseCount} purchases.`);
    const found = (paymentsByOrder.get(id) ?? [])
      .map((payment) => `${payment.status} ${payment.customer} ${payment.cents}`)
      .join();
    if (found !== `${PAYMENT_FOR_STATUS[status]} ${customer} ${cents}`)
      violations.push(`Order ${id} is ${status}, with the payments [${found}].`);
  }
  for (const { order_id: id } of payments)
    if (!orderById.has(id)) violations.push(`The payment for ${id} has no order.`);

  // A second debit would leave no second row, since order_id is unique. It shows on the card.
  const paid = orders.filter(({ status }) => status === 'paid');
  for (const card of cards) {
    const taken = card.funded_cents - card.available_cents;
    const owed = paid
      .filter(({ customer }) => customer === card.customer)
      .reduce((sum, { cents }) => sum + cents, 0);
    if (taken !== owed) violations.push(`${card.customer} paid ${taken} for orders of ${owed}.`);
  }

  const cancelled = orders.filter(({ status }) => status === 'cancelled');
  const pending = orders.length - paid.length - cancelled.length;
  return { violations, orders: { paid: paid.length, cancelled: cancelled.length, pending } };
}
