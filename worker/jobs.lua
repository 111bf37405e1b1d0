-- Every change to a job, each one atomic. ARGV[1] names the operation and the rest are its arguments.
-- All times are the server's, so the clocks of the machines need not agree.

local PREFIX = 'bewley:'
local LEASES = PREFIX .. 'leases'    -- job id -> when its lease ends
local WORKERS = PREFIX .. 'workers'  -- worker name -> when it stops counting as there
local EXPIRIES = PREFIX .. 'expiries'  -- owner:id -> when it leaves the owner's list
local TOTALS = PREFIX .. 'totals'
local CHANGES = PREFIX .. 'changes'

local FORMAT = 1
local TASK = 'bewley.solve'
local LANES = {'quick', 'long'}
local SHOWN = {'format', 'status', 'model', 'task', 'attempts', 'created_at', 'started_at', 'finished_at',
               'expires_at', 'progress', 'headline', 'error'}
local PRESENCE_SECONDS = 5
local RESEND_SECONDS = 5
local OVERDUE_SECONDS = 1
local JSON_COPY_SECONDS = 60
local MAX_ATTEMPTS = 3
-- Shares of the server's maxmemory. The gaps are for the results of accepted jobs, and for the messages.
local FULL_FOR_JOBS, FULL_FOR_RESULTS = 0.75, 0.95
local SCAN = 500  -- records that one call may look at, since the server does nothing else meanwhile

local clock = redis.call('TIME')
local now = clock[1] + clock[2] / 1e6

local function job(id) return PREFIX .. 'job:' .. id end
local function npz(id) return PREFIX .. 'npz:' .. id end
local function json(id) return PREFIX .. 'json:' .. id end
local function queued(lane) return PREFIX .. 'queued:' .. lane end  -- job id -> when its message was last sent
local function messages(lane) return PREFIX .. 'celery:' .. lane end
local function owned(owner) return PREFIX .. 'owned:' .. owner end  -- job id -> when it was made
local function get(id, field) return redis.call('HGET', job(id), field) end
local function is_held(id, token) return get(id, 'status') == 'running' and get(id, 'token') == token end

local function is_fuller_than(share)
  local info = redis.pcall('INFO', 'memory')
  if type(info) ~= 'string' then return false end  -- a hosted server may forbid the command
  local limit = tonumber(string.match(info, '\nmaxmemory:(%d+)')) or 0
  return limit > 0 and tonumber(string.match(info, '\nused_memory:(%d+)')) > share * limit
end
local NO_ROOM = redis.error_reply('OOM the job store is full')

-- A full server refuses a script only if its first write takes memory, and ending a job must get through.
local function write_even_if_full() redis.call('DEL', PREFIX .. 'nothing') end

local function change(id, ...)
  redis.call('HSET', job(id), ...)
  redis.call('PUBLISH', CHANGES, id)
end

-- A task in version 2 of Celery's protocol, in Kombu's envelope. Its id becomes the attempt's token.
local function send(id, lane)
  local token = id .. '-' .. clock[1] .. '-' .. clock[2]
  redis.call('ZADD', queued(lane), now, id)
  redis.call('LPUSH', messages(lane), cjson.encode({
    body = '[["' .. id .. '"], {}, {}]',
    ['content-type'] = 'application/json',
    ['content-encoding'] = 'utf-8',
    headers = {lang = 'py', task = TASK, id = token},
    properties = {delivery_tag = token, delivery_info = {exchange = '', routing_key = lane}},
  }))
end

local function requeue(id)
  change(id, 'status', 'queued')
  redis.call('HDEL', job(id), 'token', 'progress', 'started_at')
  redis.call('ZREM', LEASES, id)
  send(id, get(id, 'lane'))
end

local function close(id, status, outcome, ...)
  write_even_if_full()
  local expiry = math.ceil(now + get(id, 'keep_seconds'))
  change(id, 'status', status, 'finished_at', now, 'expires_at', expiry, ...)
  redis.call('PUBLISH', CHANGES, id .. ':ended')
  redis.call('HDEL', job(id), 'token', 'progress')
  redis.call('ZREM', queued(get(id, 'lane')), id)
  redis.call('ZREM', LEASES, id)
  for _, key in ipairs({job(id), npz(id), get(id, 'repeat_key') or nil}) do
    redis.call('EXPIREAT', key, expiry)
  end
  redis.call('ZADD', EXPIRIES, expiry, get(id, 'owner') .. ':' .. id)
  redis.call('HINCRBY', TOTALS, 'outcome:' .. outcome, 1)
  local started = get(id, 'started_at')
  if started then
    local seconds = math.max(now - started, 1e-6)
    redis.call('HINCRBY', TOTALS, 'decade:' .. string.format('%d', math.ceil(math.log10(seconds))), 1)
    redis.call('HINCRBYFLOAT', TOTALS, 'seconds', seconds)
  end
end

local function give_up(id, code, detail)
  close(id, 'failed', code, 'error', cjson.encode({code = code, detail = detail}))
end

local operations = {}

-- For the API.

function operations.read(id, owner)
  if get(id, 'owner') ~= owner then return false end
  local record, values = {id = id}, redis.call('HMGET', job(id), unpack(SHOWN))
  for index, field in ipairs(SHOWN) do record[field] = values[index] or nil end
  return cjson.encode(record)
end

-- Returns where to go on ('' at the end) and the records; nil if `before` is not in the owner's list.
function operations.list(owner, status, limit, before)
  local rank = before == '' and -1 or redis.call('ZREVRANK', owned(owner), before)
  if not rank then return false end
  local records, ids = {}, redis.call('ZREVRANGE', owned(owner), rank + 1, rank + SCAN)
  for _, id in ipairs(ids) do
    local found = get(id, 'status')
    local is_readable = found and tonumber(get(id, 'format')) <= FORMAT
    if is_readable and (status == '' or status == found) then table.insert(records, operations.read(id, owner)) end
    if #records >= tonumber(limit) then return {'', records} end
  end
  return {ids[SCAN] or '', records}
end

-- Returns the record, which is an earlier job's where the repeat key is known, or 'conflict' or 'full'.
function operations.submit(id, owner, spec, fingerprint, model, task, time_limit, keep_seconds, repeat_name,
                           max_queued, lane)
  if get(id, 'format') then return operations.read(id, owner) end  -- the command was sent twice
  local repeat_key = repeat_name ~= '' and PREFIX .. 'repeat:' .. owner .. ':' .. repeat_name
  local first = repeat_key and redis.call('GET', repeat_key)
  if first and get(first, 'format') then
    return get(first, 'fingerprint') == fingerprint and operations.read(first, owner) or 'conflict'
  end
  if redis.call('ZCARD', queued(lane)) >= tonumber(max_queued) then return 'full' end
  if is_fuller_than(FULL_FOR_JOBS) then return NO_ROOM end
  if repeat_key then
    redis.call('SET', repeat_key, id)
    redis.call('HSET', job(id), 'repeat_key', repeat_key, 'fingerprint', fingerprint)
  end
  redis.call('HSET', job(id), 'format', FORMAT, 'owner', owner, 'spec', spec, 'model', model, 'task', task,
             'lane', lane, 'status', 'queued',
             'time_limit', time_limit, 'keep_seconds', keep_seconds, 'attempts', 0, 'created_at', now)
  redis.call('ZADD', owned(owner), now, id)
  send(id, lane)
  return operations.read(id, owner)
end

function operations.cancel(id, owner)
  if get(id, 'owner') == owner and not get(id, 'finished_at') then close(id, 'cancelled', 'cancelled') end
  return operations.read(id, owner)
end

function operations.delete(id, owner)
  if not operations.cancel(id, owner) then return 0 end
  redis.call('UNLINK', get(id, 'repeat_key') or job(id), job(id), npz(id), json(id))
  return 1
end

function operations.census()
  return {redis.call('ZCARD', queued('quick')) + redis.call('ZCARD', queued('long')), redis.call('ZCARD', LEASES),
          redis.call('ZRANGEBYSCORE', WORKERS, now, '+inf'), redis.call('HGETALL', TOTALS)}
end

-- For the process that solves. Each attempt has its own token, so a job may run twice but commits once.

function operations.claim(id, token, lease_seconds)
  if is_held(id, token) then return get(id, 'spec') end  -- the command was sent twice
  if get(id, 'status') ~= 'queued' or tonumber(get(id, 'format')) > FORMAT then return false end
  write_even_if_full()
  change(id, 'status', 'running', 'token', token, 'started_at', now)
  redis.call('HINCRBY', job(id), 'attempts', 1)
  redis.call('ZREM', queued(get(id, 'lane')), id)
  redis.call('ZADD', LEASES, now + lease_seconds, id)
  return get(id, 'spec')
end

function operations.report(id, token, progress)
  if not is_held(id, token) then return 0 end
  change(id, 'progress', progress)
  return 1
end

function operations.succeed(id, token, headline, result, json_copy)
  if not is_held(id, token) then return 0 end
  if is_fuller_than(FULL_FOR_RESULTS) then return NO_ROOM end
  redis.call('SET', npz(id), result)
  if json_copy ~= '' then
    redis.set_repl(redis.REPL_NONE)  -- it can be made again from the npz, so it need not reach the disk
    redis.call('SET', json(id), json_copy, 'EX', math.min(JSON_COPY_SECONDS, get(id, 'keep_seconds')))
    redis.set_repl(redis.REPL_ALL)
  end
  close(id, 'succeeded', 'succeeded', 'headline', headline)
  return 1
end

function operations.fail(id, token, code, failure)
  if not is_held(id, token) then return 0 end
  close(id, 'failed', code, 'error', failure)
  return 1
end

-- For the keeper.

function operations.renew(id, token, lease_seconds, max_seconds)
  if not is_held(id, token) then return 0 end
  write_even_if_full()
  local limit = tonumber(get(id, 'time_limit'))
  if limit and now > get(id, 'started_at') + limit + OVERDUE_SECONDS then
    give_up(id, 'timeout', 'solver.time_limit: the solve was still running after ' .. limit .. ' s.')
    return 0
  end
  if now > get(id, 'started_at') + max_seconds then
    give_up(id, 'timeout', "the solve was still running after this server's limit of " .. max_seconds .. ' s.')
    return 0
  end
  redis.call('ZADD', LEASES, now + lease_seconds, id)
  return 1
end

-- The worker stops, or has no room for another long job. That is not the job's fault, so the attempt does not count.
function operations.hand_back(id, token, lane)
  if not is_held(id, token) then return 0 end
  write_even_if_full()
  redis.call('HINCRBY', job(id), 'attempts', -1)
  if lane ~= '' then redis.call('HSET', job(id), 'lane', lane) end
  requeue(id)
  return 1
end

-- Returns the jobs that are queued again.
function operations.reclaim()
  local requeued = {}
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', LEASES, '-inf', now, 'LIMIT', 0, 100)) do
    redis.call('ZREM', LEASES, id)
    local attempts = tonumber(get(id, 'attempts'))
    if attempts and attempts >= MAX_ATTEMPTS then
      give_up(id, 'worker_lost', 'the process that ran this job died ' .. attempts ..
              ' times. It may have run out of memory: try a smaller grid.')
    elseif attempts then
      requeue(id)
      table.insert(requeued, id)
    end
  end
  return requeued
end

-- Messages leave in order, so where there are fewer of them than queued jobs, the oldest jobs lack theirs.
function operations.resend()
  local lacking = {}
  for _, lane in ipairs(LANES) do
    local missing = redis.call('ZCARD', queued(lane)) - redis.call('LLEN', messages(lane))
    local count = math.max(0, math.min(missing, 100))
    for _, id in ipairs(redis.call('ZRANGEBYSCORE', queued(lane), '-inf', now - RESEND_SECONDS, 'LIMIT', 0, count)) do
      redis.call('ZREM', queued(lane), id)
      if get(id, 'status') == 'queued' then
        send(id, lane)
        table.insert(lacking, id)
      end
    end
  end
  return lacking
end

-- The records expire by themselves. A deleted job keeps its place until then, for whoever pages past it.
function operations.prune()
  for _, entry in ipairs(redis.call('ZRANGEBYSCORE', EXPIRIES, '-inf', now, 'LIMIT', 0, SCAN)) do
    local owner, id = string.match(entry, '^(.*):(.*)$')
    redis.call('ZREM', owned(owner), id)
    redis.call('ZREM', EXPIRIES, entry)
  end
end

function operations.attend(name, is_available)
  redis.call('ZREM', WORKERS, name)
  redis.call('ZREMRANGEBYSCORE', WORKERS, '-inf', now)
  if is_available == '1' then redis.call('ZADD', WORKERS, now + PRESENCE_SECONDS, name) end
end

return operations[ARGV[1]](unpack(ARGV, 2))
