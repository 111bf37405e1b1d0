-- Every change to a job, each one atomic. ARGV[1] names the operation and the rest are its arguments.
-- All times are the server's, so the clocks of the machines need not agree.

local PREFIX = 'bewley:'
local LEASES = PREFIX .. 'leases'    -- job id -> when its lease ends
local WORKERS = PREFIX .. 'workers'  -- a worker's name and store -> when it stops counting as there
local EXPIRIES = PREFIX .. 'expiries'  -- owner:id -> when it leaves the owner's list
local TOTALS = PREFIX .. 'totals'
local CHANGES = PREFIX .. 'changes'
local STORING = PREFIX .. 'storing'  -- the jobs that are solved, and not yet committed
local STUCK = PREFIX .. 'stuck'  -- as WORKERS, for those whose processes all wait for their store
local STORES = PREFIX .. 'stores'  -- the name of every store that has had a file

local FORMAT = 2
local TASK = 'bewley.solve'
local QUEUES = {'quick', 'long'}  -- a record names its own in the field `lane`
local SHOWN = {'format', 'status', 'model', 'task', 'attempts', 'created_at', 'started_at', 'finished_at',
               'expires_at', 'progress', 'headline', 'error', 'file'}
local PRESENCE_SECONDS = 5
local RESEND_SECONDS = 5
local OVERDUE_SECONDS = 1
local REVIEW_SECONDS = 5  -- how often it is asked whether a file without an expiry is still wanted
local STORING_SECONDS = 10  -- the largest result by default, at 50 MB/s. A write that takes longer counts as stuck
local MAX_ATTEMPTS = 3
-- Shares of the server's maxmemory. New jobs are refused first, which leaves room for the results of accepted ones.
-- What results may not take is left for the queues' messages.
local FULL_FOR_JOBS, FULL_FOR_RESULTS = 0.75, 0.95
local SCAN = 500  -- records that one call may look at, since the server does nothing else meanwhile

local clock = redis.call('TIME')
local now = clock[1] + clock[2] / 1e6

local function job(id) return PREFIX .. 'job:' .. id end
local function npz(id) return PREFIX .. 'npz:' .. id end  -- the result of a record in format 1
local function pieces(name) return PREFIX .. 'file:' .. name end
local function files(store) return PREFIX .. 'files:' .. store end  -- name:bytes -> when to review it
local function queued(queue) return PREFIX .. 'queued:' .. queue end  -- job id -> when its message was last sent
local function messages(queue) return PREFIX .. 'celery:' .. queue end
local function owned(owner) return PREFIX .. 'owned:' .. owner end  -- job id -> when it was made
local function get(id, field) return redis.call('HGET', job(id), field) end
local function is_held(id, token) return get(id, 'status') == 'running' and get(id, 'token') == token end
local function count(name, by) redis.call('HINCRBY', TOTALS, name, by) end
-- A round of a study has `parts` batches of trials, and one more part that joins them: see rounds.py.
-- Each is a job of its own, with the id JOB.INDEX, that no caller sees.
local function whole(id) return string.match(id, '^[^.]*') end

-- The memory that data takes, without passing buffers, and the limit.
local function memory()
  local info = redis.pcall('INFO', 'memory')
  if type(info) ~= 'string' then return 0, 0 end  -- a hosted server may forbid the command
  local function field(name) return tonumber(string.match(info, '\n' .. name .. ':(%d+)')) or 0 end
  return field('used_memory') - field('mem_clients_normal') - field('mem_not_counted_for_evict'), field('maxmemory')
end
local function is_fuller_than(share)
  local used, limit = memory()
  return limit > 0 and used > share * limit
end
local NO_ROOM = redis.error_reply('OOM the job store is full')

-- A full server refuses a script only if its first write takes memory, and ending a job must get through.
-- So the first write is one that deletes nothing.
local function write_even_if_full() redis.call('DEL', PREFIX .. 'nothing') end

-- A Redis user may lack the channel, and that error must not stop a change halfway. Waiters then poll.
local function announce(topic) redis.pcall('PUBLISH', CHANGES, topic) end

local function change(id, ...)
  redis.call('HSET', job(id), ...)
  announce(id)
end

-- A task in version 2 of Celery's protocol, in Kombu's envelope. Its id becomes the attempt's token.
local function send(id, queue)
  local token = id .. '-' .. clock[1] .. '-' .. clock[2]
  redis.call('ZADD', queued(queue), now, id)
  redis.call('HDEL', job(id), 'missed_at')
  redis.call('LPUSH', messages(queue), cjson.encode({
    body = '[["' .. id .. '"], {}, {}]',
    ['content-type'] = 'application/json',
    ['content-encoding'] = 'utf-8',
    headers = {lang = 'py', task = TASK, id = token},
    properties = {delivery_tag = token, delivery_info = {exchange = '', routing_key = queue}},
  }))
end

local function release(id)
  redis.call('HDEL', job(id), 'token', 'progress', 'stuck_at')
  redis.call('ZREM', queued(get(id, 'lane') or ''), id)
  redis.call('ZREM', LEASES, id)
  redis.call('SREM', STORING, id)
end

local function requeue(id)
  release(id)
  redis.call('HDEL', job(id), 'started_at')
  change(id, 'status', 'queued')
  send(id, get(id, 'lane'))
end

-- One part of a job waits at a time, so other callers' jobs come between them.
local function offer(id, index)
  local part = id .. '.' .. index
  if redis.call('HSETNX', job(part), 'format', FORMAT) == 0 then return end
  redis.call('HSET', job(part), 'status', 'queued', 'lane', 'long', 'attempts', 0)
  send(part, 'long')
end

-- A record's `file` is STORE:NAME:BYTES.
local function review(file, when)
  local store, entry = string.match(file, '^([^:]*):(.*)$')
  if redis.call('ZADD', files(store), when, entry) == 1 then
    redis.call('SADD', STORES, store)
    count('files', 1)
    count('bytes', string.match(entry, '%d+$'))
  end
end

local function is_recorded(id, file)
  return get(id, 'file') == file or get(whole(id), 'file') == file or get(whole(id), 'checkpoint') == file
end

local function forget(id)
  release(id)
  if get(id, 'file') then review(get(id, 'file'), now) end
  redis.call('UNLINK', get(id, 'repeat_key') or job(id), job(id), npz(id))
end

local function forget_round(id)
  for index = 0, tonumber(get(id, 'parts')) or -1 do forget(id .. '.' .. index) end
  if get(id, 'checkpoint') then review(get(id, 'checkpoint'), now) end
  redis.call('HDEL', job(id), 'checkpoint', 'parts', 'done', 'progress_from', 'progress_to')
end

local function start_over(id)
  write_even_if_full()
  forget_round(id)
  redis.call('HINCRBY', job(id), 'restarts', 1)
  redis.call('HSET', job(id), 'attempts', 0)
  requeue(id)
end

local function close(id, status, outcome, ...)
  write_even_if_full()
  id = whole(id)
  forget_round(id)
  local expiry = math.ceil(now + get(id, 'keep_seconds'))
  release(id)
  redis.call('HDEL', job(id), 'spec', 'lane', 'time_limit', 'keep_seconds', 'restarts')
  change(id, 'status', status, 'finished_at', now, 'expires_at', expiry, ...)
  announce(id .. ':ended')
  if get(id, 'file') then review(get(id, 'file'), expiry) end
  for _, key in ipairs({job(id), get(id, 'repeat_key') or nil}) do redis.call('EXPIREAT', key, expiry) end
  redis.call('ZADD', EXPIRIES, expiry, get(id, 'owner') .. ':' .. id)
  count('outcome:' .. outcome, 1)
  local started = get(id, 'started_at')
  if started then
    local seconds = math.max(now - started, 1e-6)
    count('decade:' .. string.format('%d', math.ceil(math.log10(seconds))), 1)
    redis.call('HINCRBYFLOAT', TOTALS, 'seconds', seconds)
  end
end

local function give_up(id, code, detail)
  close(id, 'failed', code, 'error', cjson.encode({code = code, detail = detail}))
end

-- Ends the job if it has run for `grace` seconds beyond its time limit, over all its parts, and says whether it did.
local function end_if_overdue(id, grace)
  local limit = tonumber(get(whole(id), 'time_limit'))
  if not limit or now - get(whole(id), 'started_at') <= limit + grace then return false end
  give_up(id, 'timeout', 'solver.time_limit: the solve was still running after ' .. limit .. ' s.')
  return true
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
function operations.list(owner, status, limit, bytes, before)
  local rank = before == '' and -1 or redis.call('ZREVRANK', owned(owner), before)
  if not rank then return false end
  local records, ids = {}, redis.call('ZREVRANGE', owned(owner), rank + 1, rank + SCAN)
  for _, id in ipairs(ids) do
    local found = get(id, 'status')
    local is_readable = found and tonumber(get(id, 'format')) <= FORMAT
    if is_readable and (status == '' or status == found) then
      table.insert(records, operations.read(id, owner))
      bytes = bytes - #records[#records]
    end
    if #records >= tonumber(limit) or tonumber(bytes) <= 0 then return {'', records} end
  end
  return {ids[SCAN] or '', records}
end

-- Returns the record, which is an earlier job's where the repeat key is known, or 'conflict' or 'full'.
function operations.submit(id, owner, spec, fingerprint, model, task, time_limit, keep_seconds, repeat_name,
                           max_queued, queue)
  if get(id, 'format') then return operations.read(id, owner) end  -- the command was sent twice
  local repeat_key = repeat_name ~= '' and PREFIX .. 'repeat:' .. owner .. ':' .. repeat_name
  local first = repeat_key and redis.call('GET', repeat_key)
  if first and get(first, 'format') then
    return get(first, 'fingerprint') == fingerprint and operations.read(first, owner) or 'conflict'
  end
  if redis.call('ZCARD', queued(queue)) >= tonumber(max_queued) then return 'full' end
  if is_fuller_than(FULL_FOR_JOBS) then return NO_ROOM end
  if repeat_key then
    redis.call('SET', repeat_key, id)
    redis.call('HSET', job(id), 'repeat_key', repeat_key, 'fingerprint', fingerprint)
  end
  redis.call('HSET', job(id), 'format', FORMAT, 'owner', owner, 'spec', spec, 'model', model, 'task', task,
             'lane', queue, 'status', 'queued',
             'time_limit', time_limit, 'keep_seconds', keep_seconds, 'attempts', 0, 'created_at', now)
  redis.call('ZADD', owned(owner), now, id)
  send(id, queue)
  return operations.read(id, owner)
end

function operations.cancel(id, owner)
  if get(id, 'owner') == owner and not get(id, 'finished_at') then close(id, 'cancelled', 'cancelled') end
  return operations.read(id, owner)
end

-- Returns the record as it was just before its removal.
function operations.delete(id, owner)
  write_even_if_full()
  local record = operations.cancel(id, owner)
  if record then forget(id) end
  return record
end

function operations.census()
  return {redis.call('ZCARD', queued('quick')) + redis.call('ZCARD', queued('long')), redis.call('ZCARD', LEASES),
          redis.call('SCARD', STORING), redis.call('ZRANGEBYSCORE', WORKERS, now, '+inf'),
          redis.call('ZRANGEBYSCORE', STUCK, now, '+inf'), redis.call('HGETALL', TOTALS)}
end

-- For the process that solves. Each attempt has its own token, so a job may run twice but commits once.

-- Returns the fields of a Claim, which job_store.py describes.
function operations.claim(id, token, lease_seconds)
  local main, index = whole(id), tonumber(string.match(id, '%.(%d+)$'))
  local parts = tonumber(get(main, 'parts')) or 0
  if not is_held(id, token) then  -- if it is held, the command was sent twice
    if get(id, 'status') ~= 'queued' or tonumber(get(id, 'format')) > FORMAT then return false end
    if index and not get(main, 'checkpoint') then  -- an earlier release cut the job into parts of another kind
      start_over(main)
      return false
    end
    if index and end_if_overdue(id, 0) then return false end  -- parts may be too short for a renewal to see them
    write_even_if_full()
    release(id)
    redis.call('HDEL', job(id), 'missed_at')
    change(id, 'status', 'running', 'token', token, 'started_at', now)
    local attempts = redis.call('HINCRBY', job(id), 'attempts', 1)
    redis.call('ZADD', LEASES, now + lease_seconds, id)
    if index then
      change(main, 'attempts', math.max(attempts, get(main, 'attempts')))
      if index + 1 < parts then offer(main, index + 1) end
    end
  end
  local outcomes = {}
  for part = 1, index == parts and parts or 0 do outcomes[part] = get(main .. '.' .. part - 1, 'file') end
  return {get(main, 'spec'), tonumber(get(main, 'restarts')) or 0, get(main, 'checkpoint') or '', parts, outcomes}
end

local function progress_of(id) return tonumber(cjson.decode(get(id, 'progress') or '{}').fraction) or 0 end

-- Shows a part's progress as that of its job, within the stretch that the round covers. It never goes back.
local function show_part(main, progress)
  local from, to = tonumber(get(main, 'progress_from')), tonumber(get(main, 'progress_to'))
  local of_round = math.min((get(main, 'done') + (tonumber(progress.fraction) or 0)) / get(main, 'parts'), 1)
  progress.fraction = math.max(from + (to - from) * of_round, progress_of(main))
  change(main, 'progress', cjson.encode(progress))
end

local function show(id, progress)
  if whole(id) == id then change(id, 'progress', progress) else show_part(whole(id), cjson.decode(progress)) end
end

function operations.report(id, token, progress)
  if not is_held(id, token) then return 0 end
  show(id, progress)
  return 1
end

-- Comes before a file is written, so that no crash can leave one of which Redis knows nothing.
function operations.begin_write(id, token, file, is_retry)
  if not is_held(id, token) then return 0 end
  write_even_if_full()
  if file ~= '' then review(file, now + REVIEW_SECONDS) end
  redis.call('SADD', STORING, id)
  redis.call('HSET', job(id), 'stuck_at', is_retry == '1' and now or now + STORING_SECONDS)
  if is_retry == '1' then
    count('store_errors', 1)
    show(id, '{"stage":"storing","fraction":1}')
  end
  return 1
end

-- A piece of a file that Redis itself holds. Returns 0 if there can never be room for all its bytes.
function operations.append(name, index, piece, bytes)
  local _, limit = memory()
  if limit > 0 and tonumber(bytes) > FULL_FOR_JOBS * limit then return 0 end
  if is_fuller_than(FULL_FOR_RESULTS) then return NO_ROOM end
  redis.call('HSET', pieces(name), index, piece)
  return 1
end

-- An operation that commits a written file. One that is sent twice finds its file in the job's record.
local function committing(commit)
  return function(id, token, file, ...)
    if is_recorded(id, file) then return 1 end
    write_even_if_full()
    if not is_held(id, token) then
      review(file, now)
      return 0
    end
    commit(id, file, ...)
    return 1
  end
end

operations.succeed = committing(function(id, file, headline)
  close(id, 'succeeded', 'succeeded', 'format', FORMAT, 'file', file, 'headline', headline)
end)

-- The job stays `running` from here on, though only its parts hold leases.
operations.begin_round = committing(function(id, checkpoint, batches, progress_to)
  local main = whole(id)
  local from = progress_of(main)
  forget_round(main)
  release(main)
  redis.call('HSET', job(main), 'checkpoint', checkpoint, 'parts', batches, 'done', 0,
             'progress_from', from, 'progress_to', progress_to)
  show_part(main, {stage = 'trials'})
  offer(main, 0)
end)

operations.end_batch = committing(function(id, outcomes)
  local main = whole(id)
  release(id)
  redis.call('HSET', job(id), 'status', 'succeeded', 'file', outcomes)
  local done = redis.call('HINCRBY', job(main), 'done', 1)
  show_part(main, {stage = 'trials'})
  if done == tonumber(get(main, 'parts')) then offer(main, done) end
end)

function operations.start_over(id, token)
  if not is_held(id, token) then return 0 end
  start_over(whole(id))
  return 1
end

function operations.fail(id, token, code, failure)
  if not is_held(id, token) then return 0 end
  close(id, 'failed', code, 'error', failure)
  return 1
end

-- For the threads of a worker's parent: leases.py and cleanup.py.

function operations.renew(id, token, lease_seconds, max_seconds)
  if not is_held(id, token) then return 0 end
  write_even_if_full()
  redis.call('ZADD', LEASES, now + lease_seconds, id)
  if redis.call('SISMEMBER', STORING, id) == 1 then return 1 end  -- solved work may wait for its store
  if end_if_overdue(id, OVERDUE_SECONDS) then return 0 end
  if now - get(id, 'started_at') > tonumber(max_seconds) then
    give_up(id, 'timeout', "the solve was still running after this server's limit of " .. max_seconds .. ' s.')
    return 0
  end
  return 1
end

-- The worker stops, or has no room for another long job. That is not the job's fault, so the attempt does not count.
function operations.hand_back(id, token, queue)
  if not is_held(id, token) or (queue ~= '' and redis.call('SISMEMBER', STORING, id) == 1) then return 0 end
  write_even_if_full()
  redis.call('HINCRBY', job(id), 'attempts', -1)
  if queue ~= '' then redis.call('HSET', job(id), 'lane', queue) end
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
-- A job that a worker is about to claim lacks one too, so a job is sent again only after RESEND_SECONDS without one.
function operations.resend()
  local lacking = {}
  for _, queue in ipairs(QUEUES) do
    local missing = math.min(redis.call('ZCARD', queued(queue)) - redis.call('LLEN', messages(queue)), 100)
    for _, id in ipairs(missing > 0 and redis.call('ZRANGE', queued(queue), 0, missing - 1) or {}) do
      write_even_if_full()
      if get(id, 'status') ~= 'queued' then
        redis.call('ZREM', queued(queue), id)
      elseif redis.call('HSETNX', job(id), 'missed_at', now) == 0 and now - get(id, 'missed_at') > RESEND_SECONDS then
        send(id, queue)
        table.insert(lacking, id)
      end
    end
  end
  return lacking
end

-- Returns the store's files that no job wants. A file's name starts with the token of the attempt that wrote it.
function operations.unwanted(store)
  local found = {}
  for _, entry in ipairs(redis.call('ZRANGEBYSCORE', files(store), '-inf', now, 'LIMIT', 0, SCAN)) do
    local token, id = string.match(entry, '^(([^-]*).*)%.%a+:%d+$')
    if is_held(id, token) or is_recorded(id, store .. ':' .. entry) then
      write_even_if_full()
      redis.call('ZADD', files(store), now + (get(whole(id), 'expires_at') and 0.1 or REVIEW_SECONDS), entry)
    else
      table.insert(found, entry)
    end
  end
  return found
end

function operations.removed(store, ...)
  for _, entry in ipairs({...}) do
    if redis.call('ZREM', files(store), entry) == 1 then
      count('files', -1)
      count('bytes', string.format('%d', 0 - string.match(entry, '%d+$')))
    end
  end
end

-- The records expire by themselves. A deleted job keeps its place until then, for whoever pages past it.
function operations.prune()
  for _, entry in ipairs(redis.call('ZRANGEBYSCORE', EXPIRIES, '-inf', now, 'LIMIT', 0, SCAN)) do
    local owner, id = string.match(entry, '^(.*):(.*)$')
    redis.call('ZREM', owned(owner), id)
    redis.call('ZREM', EXPIRIES, entry)
  end
end

-- The further arguments are the jobs that the worker runs. It is stuck once `slots` of them cannot be stored.
function operations.heartbeat(name, is_available, slots, ...)
  local waiting = 0
  for _, id in ipairs({...}) do
    if (tonumber(get(id, 'stuck_at')) or math.huge) <= now then waiting = waiting + 1 end
  end
  for list, belongs in pairs({[WORKERS] = true, [STUCK] = waiting >= tonumber(slots)}) do
    redis.call('ZREM', list, name)
    redis.call('ZREMRANGEBYSCORE', list, '-inf', now)
    if is_available == '1' and belongs then redis.call('ZADD', list, now + PRESENCE_SECONDS, name) end
  end
end

return operations[ARGV[1]](unpack(ARGV, 2))
