-- Stores records, and logs those that are new.
-- ARGV: a random tag, the log's age limit, n, n positions (ID, tag), then records (expiry, record).
-- Returns the log's head (ID, tag), and 'intact' if the log has all n positions.
local tag, logAge, firstRecord = ARGV[1], tonumber(ARGV[2]), 4 + 2 * ARGV[3]

---@param entry table? an ID, and fields of which the first is the tag
---@return string?
local function tagOf(entry) return entry and entry[2][2] end

-- The marker tells a set that is empty from one that was evicted or deleted.
-- Without it the log starts anew, so that every node sees the loss.
if not redis.call('ZSCORE', records, '') then
  claimFormat()
  redis.call('UNLINK', log)
  redis.call('ZADD', records, '+inf', '')
end

local state = 'intact'
for i = 4, firstRecord - 1, 2 do
  if tagOf(redis.call('XRANGE', log, ARGV[i], ARGV[i])[1]) ~= ARGV[i + 1] then state = 'lost' end
end

local scored, packed = {}, {}
for i = firstRecord, #ARGV, 2 do
  local record = ARGV[i + 1]
  if not redis.call('ZSCORE', records, record) then
    scored[#scored + 1] = ARGV[i]
    scored[#scored + 1] = record
    packed[#packed + 1] = string.char(#record) .. record
  end
end

local head = redis.call('XREVRANGE', log, '+', '-', 'COUNT', 1)[1]
local id
if #packed > 0 or not head then
  claimFormat()
  -- The log comes first: a record that was stored but not logged would never be logged.
  id = redis.call('XADD', log, 'MAXLEN', '~', 100000, '*',
    'tag', tag, 'previous', tagOf(head) or '', 'records', table.concat(packed))
  if #scored > 0 then redis.call('ZADD', records, unpack(scored)) end
else
  id, tag = head[1], tagOf(head)
end

-- Keep the last of the old entries: followers that are up to date may be there.
-- Trim even if there is none, because a replica refuses that, and must not pass for the primary.
local old = redis.call('XREVRANGE', log, now() - logAge, '-', 'COUNT', 1)[1]
redis.call('XTRIM', log, 'MINID', old and old[1] or 0)
return {id, tag, state}
