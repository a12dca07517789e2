// The `nestwire/nacos` entry point.
export type { NacosRegistryOptions } from './nacos-options.js';
export { NacosRegistry } from './nacos-registry.js';
