-- Returns the log's head (ID, tag), then up to ARGV[2] records after the record ARGV[1], by expiry.
-- A ZSCAN cursor would skip records after a restart or a failover. If ARGV[1] has
-- been swept, so has all that came before it.
local rank = ARGV[1] ~= '' and redis.call('ZRANK', records, ARGV[1]) or -1
local head = redis.call('XREVRANGE', log, '+', '-', 'COUNT', 1)[1] or {'0-0', {'tag', ''}}
return {head[1], head[2][2], unpack(redis.call('ZRANGE', records, rank + 1, rank + ARGV[2]))}
