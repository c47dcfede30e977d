-- Merges rows as Row.Merge does.
-- ARGV: the node's horizon, the tolerance, then rows (ID, row).

-- Lua's numbers hold 53 bits, and its strings compare by the server's locale.
---@param a string
---@param b string
---@param first number
---@param last number
---@return boolean
local function greater(a, b, first, last)
  for i = first, last do
    if a:byte(i) ~= b:byte(i) then return a:byte(i) > b:byte(i) end
  end
  return false
end

---@param old string
---@param new string
---@return string
local function merge(old, new)
  if ended(old) then return old end
  if ended(new) then return new end
  local winner = greater(new, old, 18, 25) and new or old
  local used = greater(new, old, 26, 31) and new or old
  local lasting = greater(new, old, 32, 37) and new or old
  return winner:sub(1, 25) .. used:sub(26, 31) .. lasting:sub(32, 37) .. winner:sub(HEADER + 1)
end

claimFormat()
for i = 3, #ARGV, 2 do
  local id, row = ARGV[i], ARGV[i + 1]
  local old = redis.call('HGET', rows, id)
  if old and #old >= HEADER then row = merge(old, row) end
  if row ~= old then
    -- A full server refuses a script only at its first write, and only one that takes memory.
    redis.call('ZADD', expiries, (struct.unpack('>I6', row, 32)), id)
    redis.call('HSET', rows, id, row)
    if old then redis.call('ZREM', subjects, indexEntry(id, old)) end
    if not ended(row) then redis.call('ZADD', subjects, 0, indexEntry(id, row)) end
  end
end
-- Twice as many rows can leave as came.
sweepRows(horizon(ARGV[1], ARGV[2]), #ARGV - 2)
return {}
