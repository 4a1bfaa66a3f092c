import type { Client, Host } from "cassandra-driver";
import type { CassandraDatacenters } from "./datacenters.ts";

/** What our connections call themselves. Those of version 1 give no name. */
export const APPLICATION_NAME = "Pigeonhole";

const CLIENTS = "SELECT address, keyspace_name, driver_name, client_options FROM system_views.clients";
const UNCHECKED = "run this again with --force";

/** Throws unless the nodes show that no server or command of version 1 is connected to the keyspace. */
export async function refuseIfVersion1Runs(datacenters: CassandraDatacenters, keyspace: string): Promise<void> {
  const addresses = await oldClients(datacenters, keyspace).catch((cause: Error) => {
    throw new Error(
      `Cannot look for servers of version 1 in system_views.clients: ${cause.message.replace(/\.$/, "")}. If none is left, ${UNCHECKED}.`,
      { cause },
    );
  });
  if (addresses.length === 0) return;
  throw new Error(
    `Version 1 seems to be using the keyspace, from ${addresses.join(", ")}. Stop it first. If that is another program, ${UNCHECKED}.`,
  );
}

/** A node lists only its own clients, so each is asked. */
async function oldClients(datacenters: CassandraDatacenters, keyspace: string): Promise<string[]> {
  const addresses: string[] = [];
  for (const name of datacenters.names()) {
    const { client } = datacenters.link(name);
    await client.connect();
    const nodes = client.hosts.values().filter((host) => host.datacenter === name && host.isUp());
    if (nodes.length === 0) throw new Error(`no node in ${name} is up`);
    for (const node of nodes) addresses.push(...(await oldClientsOf(client, node, keyspace)));
  }
  return [...new Set(addresses)].sort();
}

async function oldClientsOf(client: Client, host: Host, keyspace: string): Promise<string[]> {
  const addresses: string[] = [];
  for await (const row of await client.execute(CLIENTS, [], { host })) {
    const isUnnamed = /node\.js/i.test(row.driver_name ?? "") && !row.client_options?.APPLICATION_NAME;
    if (isUnnamed && row.keyspace_name === keyspace) addresses.push(String(row.address));
  }
  return addresses;
}
