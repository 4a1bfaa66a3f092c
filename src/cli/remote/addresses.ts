import { messageAddress } from "../../client/message.ts";

export const addressOf = ({ partition, id }: { partition: number; id: string }): string => `${partition}:${id}`;

/** An id as `addressOf` writes it, however it was typed. */
export function canonicalAddress(typed: string): string {
  const [id = "", partition = "1"] = messageAddress(typed).split(":").reverse();
  return addressOf({ partition: Number(partition), id: id.toLowerCase().replaceAll("-", "") });
}

/** One id for each message. They stay as they were typed, since the server warns of one that has no partition. */
export const distinctAddresses = (ids: readonly string[]): string[] => [
  ...new Map(ids.map((id) => [canonicalAddress(id), id])).values(),
];
