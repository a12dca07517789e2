import { quote } from '../../protocol/index.js';
import { formatAddress } from './address.js';
import { FixedRegistry } from './fixed-registry.js';
import { openHandle } from './open-handle.js';
import {
  isServiceInstance,
  MAX_INSTANCES,
  type Registry,
  type RegistryHandle,
  type ServiceId,
  type ServiceInstance,
} from './registry.js';

const MAX_LISTED_VARIANTS = 10;

/** One client's view of a registry: the providers of its own group and version. */
export class Discovery {
  private handle: RegistryHandle | undefined;
  /** Everything under the service's name; undefined until the registry has answered. */
  private known: readonly ServiceInstance[] | undefined;

  constructor(
    private readonly registry: Registry,
    private readonly service: ServiceId,
    private readonly isBackground: boolean = false,
  ) {}

  get hasAnswered(): boolean {
    return this.known !== undefined;
  }

  /** Whether the registry lists this address under the service's name, in any group or version. */
  lists(address: string): boolean {
    return this.known?.some((instance) => formatAddress(instance) === address) === true;
  }

  start(
    onChange: (matching: ServiceInstance[], isCertain: boolean) => void,
    onError: (error: unknown) => void,
  ): void {
    const { group, version } = this.service;
    const update = (instances: readonly ServiceInstance[], isCertain?: boolean): void => {
      const listed = instances.slice(0, MAX_INSTANCES);
      // `isServiceInstance` refuses a Unix socket's path. The client's own options may name one,
      // but a registry must not send it to a local socket.
      this.known =
        this.registry instanceof FixedRegistry ? listed : listed.filter(isServiceInstance);
      if (this.known.length < listed.length) {
        onError(
          new TypeError(
            'it gave an instance without a valid name, group, version, host, port and weight.',
          ),
        );
      }
      onChange(
        this.known.filter((found) => found.group === group && found.version === version),
        isCertain === true,
      );
    };
    const { registry, service, isBackground } = this;
    const watch = (): RegistryHandle => registry.watch(service, update, onError, { isBackground });
    this.handle = openHandle(watch, onError);
  }

  async close(): Promise<void> {
    await this.handle?.close();
  }

  /** Why there is no provider to call. */
  explainAbsence(): string {
    const wanted = `No provider of service ${quote(this.service.name)} (${describeVariant(this.service)})`;
    if (!this.known) return `${wanted} is known: the registry has not answered.`;
    if (this.known.length === 0) return `${wanted} is registered, nor any other under that name.`;
    const variants = [...new Set(this.known.map(describeVariant))].slice(0, MAX_LISTED_VARIANTS);
    return `${wanted} is registered. Under that name there are: ${variants.join('; ')}.`;
  }
}

function describeVariant({ group, version }: ServiceId): string {
  return `${group ? `group ${quote(group)}` : 'no group'}, ${version ? `version ${quote(version)}` : 'no version'}`;
}
