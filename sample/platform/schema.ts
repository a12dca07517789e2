import { KeyTable } from 'nestwire/sql';

/** Each entry takes the database one version up. Add to the end; never change one. */
export const MIGRATIONS: readonly string[] = [
  `CREATE TABLE users (
     id TEXT PRIMARY KEY,
     username TEXT NOT NULL UNIQUE COLLATE NOCASE,
     password_hash TEXT NOT NULL,
     disabled INTEGER NOT NULL DEFAULT 0
   );
   CREATE TABLE roles (name TEXT PRIMARY KEY);
   CREATE TABLE permissions (name TEXT PRIMARY KEY);
   CREATE TABLE user_roles (
     user_id TEXT NOT NULL REFERENCES users,
     role TEXT NOT NULL REFERENCES roles,
     PRIMARY KEY (user_id, role)
   );
   CREATE TABLE role_permissions (
     role TEXT NOT NULL REFERENCES roles,
     permission TEXT NOT NULL REFERENCES permissions,
     PRIMARY KEY (role, permission)
   );
   CREATE TABLE permission_version (version INTEGER NOT NULL);
   CREATE TABLE sessions (
     sub TEXT NOT NULL,
     id TEXT NOT NULL,
     ttl_ms INTEGER NOT NULL,
     expires_at INTEGER NOT NULL,
     refresh_hash TEXT NOT NULL,
     claims TEXT NOT NULL,
     PRIMARY KEY (sub, id)
   );
   CREATE TABLE products (sku TEXT PRIMARY KEY, price_cents INTEGER NOT NULL);
   CREATE TABLE orders (
     id TEXT PRIMARY KEY,
     customer TEXT NOT NULL,
     sku TEXT NOT NULL REFERENCES products,
     quantity INTEGER NOT NULL
   );
   CREATE INDEX orders_by_customer ON orders (customer);
   CREATE TABLE charges (order_id TEXT NOT NULL REFERENCES orders, cents INTEGER NOT NULL);
   CREATE INDEX charges_by_order ON charges (order_id);

   INSERT INTO roles VALUES ('admin'), ('customer');
   INSERT INTO permissions VALUES ('*'), ('order:create'), ('order:read');
   INSERT INTO role_permissions VALUES ('admin', '*'), ('customer', 'order:create'), ('customer', 'order:read');
   INSERT INTO permission_version VALUES (0);
   INSERT INTO products VALUES ('kettle', 3900), ('teapot', 2400), ('mug', 900);`,
  `ALTER TABLE orders ADD COLUMN idempotency_key TEXT;
   CREATE UNIQUE INDEX orders_by_key ON orders (idempotency_key);
   ALTER TABLE sessions ADD COLUMN previous_hash TEXT;
   ALTER TABLE sessions ADD COLUMN salt TEXT;
   ALTER TABLE sessions ADD COLUMN reusable_until INTEGER;`,
  new KeyTable({ dialect: 'sqlite' }).schema,
];
