import { once } from 'node:events';
import { request as requestHttp, type IncomingMessage } from 'node:http';
import { request as requestHttps, type RequestOptions } from 'node:https';
import { readBody } from '../core/index.js';

const MAX_BODY_BYTES = 16 * 1024 * 1024;

/** One HTTP exchange, with no redirects. It does not use `fetch`, which cannot be given a certificate authority. */
export async function httpRequest(
  url: string,
  options: RequestOptions,
  body: string | undefined,
): Promise<{ status: number; text: string }> {
  const request = (url.startsWith('https:') ? requestHttps : requestHttp)(url, options);
  // If the connection breaks in the middle of the body, `readBody` throws. The request emits the error
  // too, and would crash the process if it had no listener.
  request.on('error', () => undefined).end(body);
  const [response] = (await once(request, 'response')) as [IncomingMessage];
  const bytes = await readBody({ body: response }, MAX_BODY_BYTES, 'its answer');
  return { status: response.statusCode!, text: bytes.toString() };
}
