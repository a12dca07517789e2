// The two generations of Nacos's HTTP API. Every Nacos 2 has v1, and Nacos 3.2 has only v3.

export type Operation = 'login' | 'register' | 'beat' | 'deregister' | 'list' | 'inspect';

export interface NacosApi {
  readonly routes: Record<Operation, readonly [method: string, path: string]>;
  /** Where a listing has its instances. */
  readonly listField: string;
  /** The values of a body's `code` that mean success. Some good answers have none. */
  readonly okCodes: readonly unknown[];
  /** The code that answers a heartbeat for an instance that the server does not have. */
  readonly notFoundCode: number;
}

export const V3: NacosApi = {
  routes: {
    login: ['POST', '/v3/auth/user/login'],
    register: ['POST', '/v3/client/ns/instance'],
    beat: ['POST', '/v3/client/ns/instance?heartBeat=true'],
    deregister: ['DELETE', '/v3/client/ns/instance'],
    list: ['GET', '/v3/client/ns/instance/list'],
    // Unlike the client's listing, the admin's shows disabled instances too.
    inspect: ['GET', '/v3/admin/ns/instance/list'],
  },
  listField: 'data',
  okCodes: [undefined, 0],
  notFoundCode: 21003,
};

export const V1: NacosApi = {
  routes: {
    login: ['POST', '/v1/auth/users/login'],
    register: ['POST', '/v1/ns/instance'],
    beat: ['PUT', '/v1/ns/instance/beat'],
    deregister: ['DELETE', '/v1/ns/instance'],
    list: ['GET', '/v1/ns/instance/list'],
    inspect: ['GET', '/v1/ns/instance/list'],
  },
  listField: 'hosts',
  okCodes: [undefined, 10200],
  notFoundCode: 20404,
};
