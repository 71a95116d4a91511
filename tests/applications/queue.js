// A BullMQ queue with workers: priorities, delays, retries, events and a flow. The argument is the
// server's port.
const assert = require('node:assert/strict');
const { FlowProducer, Queue, QueueEvents, Worker } = require('bullmq');

const connection = { host: '127.0.0.1', port: Number(process.argv[2]) };
const range = (count) => [...Array(count).keys()];

async function withQueue(name, work) {
  const queue = new Queue(name, { connection });
  // From the start of the stream, so that no event can come too early.
  const events = new QueueEvents(name, { connection, lastEventId: '0-0' });
  const workers = [];
  const hire = (run, concurrency) => workers.push(new Worker(name, run, { connection, concurrency }));
  await events.waitUntilReady();
  await work(queue, events, hire);
  await Promise.all(workers.map((worker) => worker.close()));
  await queue.obliterate();
  assert.equal(await queue.getCompletedCount(), 0);
  await Promise.all([queue.close(), events.close()]);
}

async function eachJobRunsOnce(queue, events, hire) {
  const seen = [];
  const square = async ({ data }) => (seen.push(data.n), data.n ** 2);
  range(3).forEach(() => hire(square, 4));
  queue.setMaxListeners(0);
  events.setMaxListeners(0);
  const jobs = await queue.addBulk(range(200).map((n) => ({ name: 'square', data: { n } })));
  const results = await Promise.all(jobs.map((job) => job.waitUntilFinished(events)));
  assert.deepEqual(results, range(200).map((n) => n ** 2));
  assert.deepEqual(seen.sort((a, b) => a - b), range(200));
  assert.equal(await queue.getCompletedCount(), 200);
}

async function prioritiesAndDelays(queue, events, hire) {
  const seen = [];
  const jobs = [];
  for (const priority of [3, 1, 2]) jobs.push(await queue.add(`p${priority}`, {}, { priority }));
  hire(async (job) => void seen.push(job.name), 1);
  await Promise.all(jobs.map((job) => job.waitUntilFinished(events)));
  const { id } = await queue.add('later', {}, { delay: 100 });
  await (await queue.getJob(id)).waitUntilFinished(events);
  const later = await queue.getJob(id);
  assert.deepEqual(seen, ['p1', 'p2', 'p3', 'later']);
  assert.ok(later.processedOn >= later.timestamp + 100);
}

async function retries(queue, events, hire) {
  hire(async (job) => {
    await job.updateProgress(job.attemptsMade);
    if (job.attemptsMade < 2) throw new Error('not yet');
    return 'third time';
  }, 2);
  const lucky = await queue.add('lucky', {}, { attempts: 3, backoff: 10 });
  assert.equal(await lucky.waitUntilFinished(events), 'third time');
  const doomed = await queue.add('doomed', {}, { attempts: 2 });
  await assert.rejects(doomed.waitUntilFinished(events), /not yet/);
  assert.deepEqual(await queue.getJobCounts('completed', 'failed'), { completed: 1, failed: 1 });
}

async function parentsWaitForChildren(queue, events, hire) {
  const sum = (values) => Object.values(values).reduce((a, b) => a + b, 0);
  hire(async (job) => job.data.n + sum(await job.getChildrenValues()), 2);
  const node = (n, children) => ({ name: 'sum', queueName: queue.name, data: { n }, children });
  const flows = new FlowProducer({ connection });
  const { job } = await flows.add(node(1, [node(2), node(3, [node(4)])]));
  assert.equal(await job.waitUntilFinished(events), 10);
  await flows.close();
}

const parts = [eachJobRunsOnce, prioritiesAndDelays, retries, parentsWaitForChildren];
Promise.all(parts.map((part) => withQueue(part.name, part))).then(() => console.log('all checks passed'));
