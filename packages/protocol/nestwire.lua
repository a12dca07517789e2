-- A Wireshark dissector for the nestwire protocol, version 1. It finds connections on any port.
-- Copy it into Wireshark's personal Lua plugins folder, or: tshark -X lua_script:nestwire.lua

local nestwire = Proto("nestwire", "nestwire RPC")

local MAGIC, HEADER_BYTES, CHECKSUM_FLAG, RETRY_TAG_BYTES = 0xBABE, 8, 0x80, 44
local EVENT = 4

local TYPES = {
  "HELLO", "WELCOME", "REQUEST", "EVENT", "REPLY", "ERROR", "CANCEL", "PING", "PONG", "GOAWAY",
  "CREDIT", "INPUT", "FRAGMENT", "HEADERS",
}
local CODECS = { [0] = "none", "msgpack", "json", "msgpack-plain" }
local OUTCOMES = { [0] = "not-run", "ran", "unknown" }
local REFUSALS = { [0] = "none", "busy", "other-store" }
local STATUSES = {
  [0] = "OK", "CANCELLED", "UNKNOWN", "INVALID_ARGUMENT", "DEADLINE_EXCEEDED", "NOT_FOUND",
  "ALREADY_EXISTS", "PERMISSION_DENIED", "RESOURCE_EXHAUSTED", "FAILED_PRECONDITION", "ABORTED",
  "OUT_OF_RANGE", "UNIMPLEMENTED", "INTERNAL", "UNAVAILABLE", "DATA_LOSS", "UNAUTHENTICATED",
}

local fields = {
  type = ProtoField.uint8("nestwire.type", "Type", base.DEC, TYPES, 0x7F),
  codec = ProtoField.uint8("nestwire.codec", "Codec", base.DEC, CODECS),
  length = ProtoField.uint32("nestwire.length", "Body length"),
  id = ProtoField.uint32("nestwire.id", "Id"),
  timeout = ProtoField.uint32("nestwire.timeout", "Time left (ms)"),
  attempt = ProtoField.uint8("nestwire.attempt", "Attempt"),
  has_input = ProtoField.bool("nestwire.has_input", "Input follows", 8, nil, 0x02),
  has_credit = ProtoField.bool("nestwire.has_credit", "Replies need credit", 8, nil, 0x04),
  follows = ProtoField.bool("nestwire.follows", "Follows an unacknowledged event", 8, nil, 0x08),
  broadcast = ProtoField.bool("nestwire.broadcast", "Sent to every provider", 8, nil, 0x10),
  small_window = ProtoField.bool("nestwire.small_window", "Replies start with 16 KiB of credit", 8, nil, 0x20),
  confirm = ProtoField.bool("nestwire.confirm", "Asks for a verdict on its handlers", 8, nil, 0x40),
  reason = ProtoField.string("nestwire.reason", "Reason for the cancel"),
  credit = ProtoField.uint32("nestwire.credit", "Credit"),
  whole_type = ProtoField.uint8("nestwire.whole_type", "Type of the whole frame", base.DEC, TYPES),
  whole_length = ProtoField.uint32("nestwire.whole_length", "Body length of the whole frame"),
  client = ProtoField.bytes("nestwire.client", "Client id"),
  slot = ProtoField.uint32("nestwire.slot", "Slot"),
  call = ProtoField.uint64("nestwire.call", "Call id"),
  store = ProtoField.bytes("nestwire.store", "Store id"),
  pattern = ProtoField.string("nestwire.pattern", "Pattern"),
  header = ProtoField.string("nestwire.header", "Header"),
  last = ProtoField.bool("nestwire.last", "Last frame of the call", 8, nil, 0x02),
  replay = ProtoField.bool("nestwire.replay", "Part of a stored answer", 8, nil, 0x04),
  status = ProtoField.uint8("nestwire.status", "Status", base.DEC, STATUSES),
  outcome = ProtoField.uint8("nestwire.outcome", "Outcome", base.DEC, OUTCOMES),
  refusal = ProtoField.uint8("nestwire.refusal", "Refusal", base.DEC, REFUSALS),
  http_status = ProtoField.uint16("nestwire.http_status", "HTTP status"),
  text = ProtoField.string("nestwire.text", "Text"),
  payload = ProtoField.bytes("nestwire.payload", "Payload"),
  checksum = ProtoField.uint32("nestwire.checksum", "CRC-32", base.HEX),
}
nestwire.fields = fields

local function is_set(flags, flag)
  return math.floor(flags / flag) % 2 == 1
end

local function text_of(frame, offset, length)
  return length > 0 and frame(offset, length):string(ENC_UTF_8) or ""
end

-- Reads text that has a 16-bit length in front. Returns it, and the offset after it.
local function sized_text(frame, offset)
  local length = frame(offset, 2):uint()
  return text_of(frame, offset + 2, length), offset + 2 + length
end

-- Adds the pairs from `offset` up to `headers_end`, and returns how many there are.
local function add_headers(frame, tree, offset, headers_end)
  local count = 0
  while offset < headers_end do
    local name, value_at = sized_text(frame, offset)
    local value, next_at = sized_text(frame, value_at)
    if name == "authorization" then value = "(hidden)" end
    tree:add(fields.header, frame(offset, next_at - offset), name .. ": " .. value)
    offset, count = next_at, count + 1
  end
  return count
end

-- Each of these reads an envelope after its id, and returns a summary, or nil, and where the payload starts.

local function read_request(frame, tree)
  tree:add(fields.timeout, frame(12, 4))
  tree:add(fields.attempt, frame(16, 1))
  for _, flag in ipairs({ "has_input", "has_credit", "follows", "broadcast", "small_window", "confirm" }) do
    tree:add(fields[flag], frame(17, 1))
  end
  local offset = 18
  if is_set(frame(17, 1):uint(), 0x01) then
    tree:add(fields.client, frame(offset, 16))
    tree:add(fields.slot, frame(offset + 16, 4))
    tree:add(fields.call, frame(offset + 20, 8))
    tree:add(fields.store, frame(offset + 28, 16))
    offset = offset + RETRY_TAG_BYTES
  end
  local pattern, headers_at = sized_text(frame, offset)
  tree:add(fields.pattern, frame(offset, headers_at - offset), pattern)
  local headers_end = headers_at + 2 + frame(headers_at, 2):uint()
  add_headers(frame, tree, headers_at + 2, headers_end)
  local is_confirmed = frame(2, 1):uint() % CHECKSUM_FLAG == EVENT and is_set(frame(17, 1):uint(), 0x40)
  return pattern .. (is_confirmed and " (to be confirmed)" or ""), headers_end
end

local function read_headers(frame, tree, body_end)
  return "(" .. add_headers(frame, tree, 12, body_end) .. ")", body_end
end

local function read_reply(frame, tree)
  tree:add(fields.replay, frame(12, 1))
  tree:add(fields.last, frame(12, 1))
  if not is_set(frame(12, 1):uint(), 0x02) then return "(more follows)", 13 end
  tree:add(fields.status, 0):set_generated()
  return "OK", 13
end

local function read_error(frame, tree)
  tree:add(fields.status, frame(12, 1))
  tree:add(fields.outcome, frame(13, 1))
  tree:add(fields.refusal, frame(14, 1))
  tree:add(fields.replay, frame(15, 1))
  tree:add(fields.http_status, frame(16, 2))
  local message, details_at = sized_text(frame, 18)
  tree:add(fields.text, frame(18, details_at - 18), message)
  return STATUSES[frame(12, 1):uint()] or "UNKNOWN", details_at
end

local function read_cancel(frame, tree, body_end)
  local reason = text_of(frame, 12, body_end - 12)
  if reason == "" then return nil, body_end end
  tree:add(fields.reason, frame(12, body_end - 12), reason)
  return "(" .. reason .. ")", body_end
end

local function read_credit(frame, tree)
  tree:add(fields.credit, frame(12, 4))
  return "+" .. frame(12, 4):uint(), 16
end

local function read_input(frame, tree)
  tree:add(fields.last, frame(12, 1))
  return is_set(frame(12, 1):uint(), 0x02) and "(end)" or "(more follows)", 13
end

-- The piece of a request is not shown, since it may hold the token.
local function read_fragment(frame, tree)
  local whole = TYPES[frame(12, 1):uint()] or "unknown frame"
  tree:add(fields.whole_type, frame(12, 1))
  tree:add(fields.whole_length, frame(13, 4))
  return "of " .. whole, (whole == "REQUEST" or whole == "EVENT") and frame:len() or 17
end

local ENVELOPES = {
  REQUEST = read_request, EVENT = read_request, REPLY = read_reply, ERROR = read_error,
  CREDIT = read_credit, INPUT = read_input, FRAGMENT = read_fragment, HEADERS = read_headers,
  CANCEL = read_cancel,
}

local function dissect_frame(frame, pinfo, root)
  local tree = root:add(nestwire, frame())
  local type_byte = frame(2, 1):uint()
  local name = TYPES[type_byte % CHECKSUM_FLAG]
  local body_end = frame:len() - (type_byte >= CHECKSUM_FLAG and 4 or 0)
  tree:add(fields.type, frame(2, 1))
  tree:add(fields.codec, frame(3, 1))
  tree:add(fields.length, frame(4, 4))

  local summary, rest_at = name or "unknown frame", HEADER_BYTES
  if name and name ~= "HELLO" and name ~= "WELCOME" then
    tree:add(fields.id, frame(8, 4))
    summary, rest_at = name .. " #" .. frame(8, 4):uint(), 12
  end
  if ENVELOPES[name] then
    local detail
    detail, rest_at = ENVELOPES[name](frame, tree, body_end)
    if detail then summary = summary .. " " .. detail end
  end
  if rest_at < body_end then
    local field = (ENVELOPES[name] or not name) and fields.payload or fields.text
    tree:add(field, frame(rest_at, body_end - rest_at))
  end
  if body_end < frame:len() then tree:add(fields.checksum, frame(body_end, 4)) end

  tree:append_text(", " .. summary)
  pinfo.cols.protocol = "nestwire"
  -- The fence keeps this summary when the packet has more frames.
  pinfo.cols.info:set(summary .. "; ")
  pinfo.cols.info:fence()
end

-- Returns how many bytes the frame at `offset` lacks, or nothing and its length if it is whole.
local function measure(bytes, offset)
  local available = bytes:len() - offset
  if available < HEADER_BYTES then return DESEGMENT_ONE_MORE_SEGMENT end
  local length = HEADER_BYTES + bytes(offset + 4, 4):uint()
  if available < length then return length - available end
  return nil, length
end

function nestwire.dissector(bytes, pinfo, tree)
  local offset = 0
  -- After a gap in the capture, bytes are skipped until a segment starts with a frame.
  while offset < bytes:len() and bytes(offset, 1):uint() == math.floor(MAGIC / 256) do
    local missing, length = measure(bytes, offset)
    if missing then
      pinfo.desegment_offset, pinfo.desegment_len = offset, missing
      break
    end
    dissect_frame(bytes(offset, length):tvb(), pinfo, tree)
    offset = offset + length
  end
  return bytes:len()
end

nestwire:register_heuristic("tcp", function(bytes, pinfo, tree)
  if bytes:len() < 3 or bytes(0, 2):uint() ~= MAGIC or not TYPES[bytes(2, 1):uint() % CHECKSUM_FLAG] then
    return false
  end
  pinfo.conversation = nestwire
  nestwire.dissector(bytes, pinfo, tree)
  return true
end)

DissectorTable.get("tcp.port"):add_for_decode_as(nestwire)
