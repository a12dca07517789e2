export { bufferLimitFor } from './buffer-limit.js';
export { CallTable } from './call-table.js';
export type { CallerConnection, CallerListener } from './caller-connection.js';
export { ClientConnection, type Exchange } from './client-connection.js';
export { CodecTable, FIRST_CUSTOM_CODEC_ID } from './codecs/codec-table.js';
export { type Codec, CodecError, describeCodecError } from './codecs/codec.js';
export { jsonCodec } from './codecs/json-codec.js';
export { msgpackCodec, reclaimPacked } from './codecs/msgpack-codec.js';
export {
  type Failure,
  type Outcome,
  ProtocolError,
  tooLarge,
  type WireErrorCode,
} from './failure.js';
export { startsLikeNestTcp } from './foreign-bytes.js';
export {
  errorFrame,
  FrameType,
  type IncomingRequest,
  type IncomingRetryTag,
  releaseBytes,
  type ReplyFrame,
  replyFrame,
  type RequestFrame,
} from './frame.js';
export { NO_STORE_ID, type PeerSettings } from './handshake.js';
export { encodeHead, metadataAsHeaders } from './head.js';
export { NestTcpConnection } from './nest-tcp/nest-tcp-connection.js';
export { NO_BYTES } from './no-bytes.js';
export { escapeControls, quote } from './quote.js';
export { ReadBudget } from './read-budget.js';
export { ServerConnection } from './server-connection.js';
export { answerBytes, type AnswerFrame, decodeAnswer, encodeAnswer } from './stored-answer.js';
