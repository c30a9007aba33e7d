#!/usr/bin/env node
// Moves 100 from account 1 in the resource "a" to account 1 in "b".
//
// usage: transfer.js NODE_URL,NODE_URL,... TOKEN_FILE A_URL B_URL
//
// It needs Node.js 18 or later and node-postgres (npm install pg), and exits with 0 if the transfer
// committed, 1 if it did not, and 3 if the outcome is unknown. For a cluster with TLS, set
// NODE_EXTRA_CA_CERTS to its CA's certificate.
'use strict'

const { randomUUID } = require('node:crypto')
const { readFileSync } = require('node:fs')
const { setTimeout: sleep } = require('node:timers/promises')
const { Client } = require('pg')

/** One process's link to the nodes. It sends heartbeats until the process exits. */
class Cluster {
  caller = randomUUID()
  current = 0 // the node that gets the heartbeats

  /** @param {string[]} nodes @param {string} tokenFile */
  constructor(nodes, tokenFile) {
    this.nodes = nodes
    this.tokenFile = tokenFile
    this.heard = new Promise((resolve) => this.sendHeartbeats(resolve))
  }

  /** Reads the token every time, since it may be rotated. */
  post(node, path, body, timeoutMs) {
    return fetch(this.nodes[node % this.nodes.length] + path, {
      method: 'POST',
      headers: { Authorization: `Bearer ${readFileSync(this.tokenFile, 'utf8').trim()}` },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(timeoutMs),
    })
  }

  /** A node holds each heartbeat open. When they stop, the nodes abort this process's transactions. */
  async sendHeartbeats(onHeard) {
    const heartbeat = async () => {
      const response = await this.post(this.current, `/v1/callers/${this.caller}/heartbeat`, undefined, 5000)
      if (!response.ok) throw new Error((await response.text()).trim())
      onHeard(true)
      await response.arrayBuffer()
    }
    for (let failures = 0; ; ) {
      try {
        // A late heartbeat is left open, because a node that is only slow would take its close for a death.
        if (await Promise.race([heartbeat(), sleep(1000, 'late')])) throw new Error('a heartbeat took over 1 s')
        failures = 0
      } catch (error) {
        this.lastError = (error.cause ?? error).message
        this.current++
        if (++failures % this.nodes.length === 0) await sleep(50)
      }
    }
  }

  /** Asks one node after another for up to 10 s, and returns the first final reply, or else the last. */
  async ask(path, body, isFinal) {
    const giveUp = performance.now() + 10_000
    for (let node = this.current; ; node++) {
      let reply
      try {
        reply = await (await this.post(node, `/v1/transactions${path}`, body, 3000)).json()
      } catch (error) {
        reply = { detail: (error.cause ?? error).message }
      }
      if (isFinal(reply) || performance.now() > giveUp) return reply
      await sleep(100)
    }
  }

  /**
   * Calls work with a client for each resource, and commits all that it did or nothing.
   * @param {Record<string, string>} urls of PostgreSQL databases, by the names of their resources
   * @param {(clients: Record<string, Client>, id: string) => Promise<void>} work
   * @returns {Promise<{outcome: 'committed' | 'aborted' | 'unknown', id?: string, cause?: string, reason?: string}>}
   */
  async transaction(urls, work, timeout = '30s') {
    if (!(await Promise.race([this.heard, sleep(10_000, false, { ref: false })]))) {
      return { outcome: 'aborted', reason: `no node takes heartbeats: ${this.lastError}` }
    }
    const begin = { resources: Object.keys(urls), timeout, caller: this.caller, guard: true, compact: true }
    const { id, roster, branches, detail } = await this.ask('', begin, (reply) => reply.branches || reply.status === 400)
    if (!branches) return { outcome: 'aborted', reason: detail }

    const isDecided = (reply) => reply.outcome === 'committed' || reply.outcome === 'aborted'
    try {
      await prepare(branches, urls, (clients) => work(clients, id))
    } catch (error) {
      // No commit was asked for, so this is an abort even if no node answers.
      const { cause, reason } = await this.ask(`/${id}/abort`, { roster }, isDecided)
      return { outcome: 'aborted', id, cause, reason: cause ? reason : error.message }
    }
    const reply = await this.ask(`/${id}/commit`, { roster }, isDecided)
    return isDecided(reply) ? reply : { outcome: 'unknown', id, reason: reply.detail }
  }
}

/** Runs the work inside the branches, prepares them, and closes their connections. */
async function prepare(branches, urls, work) {
  const clients = {}
  const inEach = (step) => Promise.all(branches.map((branch) => step(clients[branch.resource], branch)))
  try {
    for (const { resource } of branches) {
      // The nodes close the connection of a deadlock's victim. With no listener, that would end the process.
      clients[resource] = new Client(urls[resource]).on('error', () => {})
    }
    await inEach(async (client, branch) => {
      await client.connect()
      for (const statement of branch.begin) await client.query(statement)
      closeWhenIdle(client)
    })
    await work(clients)
    await inEach(async (client, branch) => {
      for (const statement of branch.prepare) await client.query(statement)
    })
  } finally {
    for (const client of Object.values(clients)) client.end()
  }
}

/**
 * The guard makes a stray COMMIT fail. But node-postgres is always in autocommit mode, so whatever
 * followed that or a ROLLBACK would commit by itself. This closes the socket as soon as the server
 * says that no transaction is open, before the client's own listener sends a query that is queued.
 * It cannot stop statements that follow a ROLLBACK in the same string.
 */
function closeWhenIdle({ connection }) {
  connection.prependListener('readyForQuery', ({ status }) => {
    if (status === 'I') connection.stream.destroy()
  })
}

async function main(args) {
  if (args.length !== 4) {
    console.error('usage: transfer.js NODE_URL,NODE_URL,... TOKEN_FILE A_URL B_URL')
    return 2
  }
  const [nodes, tokenFile, a, b] = args
  const cluster = new Cluster(nodes.split(','), tokenFile)
  const { outcome, id, reason } = await cluster.transaction({ a, b }, async (db) => {
    for (const [client, amount] of [[db.a, -100], [db.b, +100]]) {
      const { rowCount } = await client.query('UPDATE accounts SET balance = balance + $1 WHERE id = 1', [amount])
      if (rowCount !== 1) throw new Error('there is no such account')
    }
  })
  console.log({ committed: 'committed', aborted: `aborted: ${reason}`, unknown: `unknown: ask later about ${id}` }[outcome])
  return { committed: 0, aborted: 1, unknown: 3 }[outcome]
}

module.exports = { Cluster }
if (require.main === module) main(process.argv.slice(2)).then(process.exit)
