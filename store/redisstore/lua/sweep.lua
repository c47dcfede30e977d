-- Deletes a chunk of expired records and of expired rows.
-- ARGV: the node's horizon, the tolerance, the chunk's size. Returns {'more'} if a chunk was full.
local upTo, limit = horizon(ARGV[1], ARGV[2]), tonumber(ARGV[3])
local expired = math.min(redis.call('ZCOUNT', records, '-inf', upTo), limit)
if expired > 0 then redis.call('ZREMRANGEBYRANK', records, 0, expired - 1) end
return math.max(expired, sweepRows(upTo, limit)) == limit and {'more'} or {}
