-- Every script starts with this.
local format, records, log, rows, expiries, subjects = unpack(KEYS)

local FORMAT = '1'
local stored = redis.call('GET', format)
if stored and stored ~= FORMAT then
  return redis.error_reply('ERR ' .. format .. ' is not ' .. FORMAT .. ': a later release or another program uses this prefix')
end

local function claimFormat()
  if not stored then redis.call('SET', format, FORMAT) end
end

---@return number milliseconds
local function now()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- One wrong clock, the node's or the server's, must not delete what is in use.
---@param nodeHorizon string
---@param tolerance string
---@return number
local function horizon(nodeHorizon, tolerance)
  return math.min(tonumber(nodeHorizon), now() - tonumber(tolerance))
end

-- A row is: ended (1 byte), subject (16), revision (8), last use (6), expiry (6), sealed.
local HEADER = 37

---@param row string
---@return boolean
local function ended(row) return row:byte(1) == 1 end

---@param id string
---@param row string
---@return string
local function indexEntry(id, row) return row:sub(2, 17) .. row:sub(32, 37) .. id end

---@param upTo number
---@param limit number
---@return number deleted
local function sweepRows(upTo, limit)
  local ids = redis.call('ZRANGEBYSCORE', expiries, '-inf', upTo, 'LIMIT', 0, limit)
  for _, id in ipairs(ids) do
    local row = redis.call('HGET', rows, id)
    if row then redis.call('ZREM', subjects, indexEntry(id, row)) end
    redis.call('HDEL', rows, id)
    redis.call('ZREM', expiries, id)
  end
  return #ids
end

