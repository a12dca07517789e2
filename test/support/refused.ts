import { connect } from 'node:net';
import { HOST } from './ports.js';

/** Whether nothing takes connections on a port any more. */
export function isRefused(port: number) {
  return new Promise<boolean>((resolve) => {
    const socket = connect(port, HOST);
    socket.on('error', () => resolve(true));
    socket.on('connect', () => {
      socket.destroy();
      resolve(false);
    });
  });
}
