import { Client, type ClientOptions, errors, type Host, type HostMap, policies, types } from "cassandra-driver";
import { fail } from "../../model/errors.ts";
import { groupBy, sumOf } from "../../support/collections.ts";
import { checkAccess } from "../migrations.ts";
import type { StoreOptions } from "../store.ts";
import type { Address } from "./address.ts";
import { CassandraDatacenters } from "./datacenters.ts";
import { foundTooFewReplicas, rootOf, wasForbidden } from "./failures.ts";
import { migrate, versionOf } from "./migrate.ts";
import { APPLICATION_NAME } from "./old-clients.ts";
import { tlsOptionsOf } from "./tls.ts";

type Opening = Pick<StoreOptions, "access" | "onCreate">;

const RECONNECT_MS = 1000;
/** A read that a node sits on for this long is sent to another as well. */
const HEDGE_AFTER_MS = 500;

/** Gives a client, and lets its TLS trust the addresses that it or `known` has from the cluster itself. */
function newClient(address: Address, options: ClientOptions, known?: Client): Client {
  const { contactPoints, port, credentials } = address;
  const isMember = (ip: string): boolean =>
    [client, known].some((each) => each?.hosts?.keys().some((endpoint) => ipOf(endpoint) === ip));
  const sslOptions = tlsOptionsOf(address, isMember);
  const client: Client = new Client({
    contactPoints,
    protocolOptions: { port },
    credentials,
    sslOptions,
    applicationName: APPLICATION_NAME,
    ...options,
  });
  return client;
}

const ipOf = (endpoint: string): string => endpoint.slice(0, endpoint.lastIndexOf(":"));

/** The copies that a new keyspace gets in each data centre. One with no quorum could not even be given its tables. */
function copiesFor(address: Address, local: string, nodes: Map<string, unknown[]>): Record<string, number> {
  const copies = copiesAskedFor(address, local, nodes);
  const asked = sumOf(Object.values(copies), (count) => count);
  const placed = sumOf(Object.entries(copies), ([name, count]) => Math.min(count, nodes.get(name)?.length ?? 0));
  if (2 * placed > asked) return copies;
  throw fail.unavailable(
    `The store's replication asks for ${asked} copies and the cluster has nodes for ${placed}, which is no quorum. Add nodes, or lower it`,
  );
}

function copiesAskedFor(
  { replication }: Address,
  local: string,
  nodes: Map<string, unknown[]>,
): Record<string, number> {
  if (typeof replication !== "object") {
    return Object.fromEntries([...nodes].map(([name, { length }]) => [name, replication ?? Math.min(3, length)]));
  }
  const unknown = Object.keys(replication).find((name) => !nodes.has(name));
  if (unknown !== undefined) {
    throw new Error(
      `The store's replication names ${unknown}, but the data centres are ${[...nodes.keys()].join(", ")}.`,
    );
  }
  if (!Object.hasOwn(replication, local))
    throw new Error(`The store's replication must name its datacenter, ${local}.`);
  return replication;
}

/** The driver's own message for a want of hosts quotes a whole stack trace. */
function explain(failed: string, error: unknown, address: Address): Error {
  const root = rootOf(error);
  const inner = root instanceof errors.NoHostAvailableError ? Object.values(root.innerErrors ?? {})[0] : undefined;
  const cause = inner ?? root;
  const reason = (cause instanceof Error ? cause.message : String(cause)).replace(/\.$/, "");
  return new Error(`${failed}: ${reason}. ${remedyFor(cause, reason, address)}`.trim());
}

function remedyFor(cause: unknown, reason: string, { tls }: Address): string {
  if (cause instanceof errors.AuthenticationError) return "Check the user and password in the store's URL.";
  if (wasForbidden(cause))
    return "The role needs SELECT and MODIFY on the keyspace, and to migrate it CREATE and ALTER.";
  if (foundTooFewReplicas(cause)) return "Start the nodes that are down, or lower the keyspace's replication.";
  if (/alert (bad certificate|certificate (required|unknown))/.test(reason)) {
    return "Check the cert and key in the store's URL: the node wants a client certificate.";
  }
  if (/self.signed|unable to (get|verify)/.test(reason)) return "Set ca in the store's URL to its issuer's PEM file.";
  if (/altnames/.test(reason)) return "Set servername in the store's URL to a name that the certificate has.";
  return !tls && /ECONNRESET|socket was closed/i.test(reason) ? "If the node requires TLS, add ?tls to the URL." : "";
}

async function connected(client: Client, address: Address): Promise<Client> {
  try {
    await client.connect();
    return client;
  } catch (error) {
    await client.shutdown();
    throw explain(`Cannot connect to Cassandra at ${address.contactPoints.join(",")}:${address.port}`, error, address);
  }
}

/**
 * Has every server migrate through the same node. The keyspace and the lock's own table are made before there is a lock,
 * and two nodes that make them at once can disagree on the schema, which every later statement then waits out.
 */
class InAddressOrder extends policies.loadBalancing.LoadBalancingPolicy {
  declare readonly hosts: HostMap;

  override newQueryPlan(
    _keyspace: string,
    _options: unknown,
    done: (error: Error, plan: Iterator<Host>) => void,
  ): void {
    const hosts = this.hosts.values().toSorted((a, b) => (a.address < b.address ? -1 : 1));
    done(null as unknown as Error, hosts.values());
  }
}

/** Makes the keyspace and its tables if need be, and returns the name of the local data centre. */
async function prepareKeyspace(address: Address, { access = "create", onCreate }: Opening): Promise<string> {
  const loadBalancing = new InAddressOrder();
  // A migration finds out for itself when the nodes agree.
  const protocolOptions = { port: address.port, maxSchemaAgreementWaitSeconds: 0 };
  const options = {
    protocolOptions,
    policies: { loadBalancing },
    socketOptions: { readTimeout: 60_000 },
    isMetadataSyncEnabled: false,
  };
  const client = await connected(newClient(address, options), address);
  try {
    const nodesByDatacenter = groupBy(client.hosts.values(), (host) => host.datacenter);
    const names = [...nodesByDatacenter.keys()];
    const local = address.datacenter ?? (names.length === 1 ? names[0] : undefined);
    if (local === undefined || !names.includes(local)) {
      throw new Error(`Add ?datacenter= to the store's URL, with the nearest of these: ${names.join(", ")}.`);
    }
    const { keyspace } = address;
    const place = `the keyspace ${keyspace}`;
    const version = await versionOf(client, keyspace);
    checkAccess(access, "cassandra", place, version);
    await migrate(client, keyspace, () => copiesFor(address, local, nodesByDatacenter));
    if (version === 0) onCreate?.(place);
    return local;
  } catch (error) {
    throw error instanceof errors.DriverError
      ? explain(`Cannot open the keyspace ${address.keyspace}`, error, address)
      : error;
  } finally {
    await client.shutdown();
  }
}

export async function connect(address: Address, opening: Opening = {}): Promise<CassandraDatacenters> {
  const localDataCenter = await prepareKeyspace(address, opening);
  const client = await connected(newClient(address, optionsFor(address, localDataCenter)), address);
  const datacenters = new CassandraDatacenters(localDataCenter, address.keyspace, client, (name) => {
    const nodes = client.hosts.values().filter((host) => host.datacenter === name);
    const contactPoints = nodes.map((host) => ipOf(host.address));
    return newClient(address, { ...optionsFor(address, name), ...(nodes.length > 0 && { contactPoints }) }, client);
  });
  const names = datacenters.names();
  if (names.includes(localDataCenter)) return datacenters;
  await datacenters.close();
  throw new Error(
    `The keyspace ${address.keyspace} has no replicas in ${localDataCenter}. Set ?datacenter= to one of ${names.join(", ")}, or alter the keyspace.`,
  );
}

function optionsFor({ keyspace }: Address, localDataCenter: string): ClientOptions {
  return {
    keyspace,
    localDataCenter,
    pooling: { heartBeatInterval: 5000, coreConnectionsPerHost: { [types.distance.local]: 1 } },
    policies: {
      // Only the store knows whether a failed request may be sent again.
      retry: new policies.retry.FallthroughRetryPolicy(),
      reconnection: new policies.reconnection.ConstantReconnectionPolicy(RECONNECT_MS),
      speculativeExecution: new policies.speculativeExecution.ConstantSpeculativeExecutionPolicy(HEDGE_AFTER_MS, 1),
      // Conditional writes carry Cassandra's time. Plain ones must too, or a server's clock would decide which wins.
      timestampGeneration: null as unknown as undefined,
    },
  };
}
