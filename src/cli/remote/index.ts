import type { Command } from "commander";
import { addBodyCommand } from "./body.ts";
import { addJobsCommand } from "./jobs.ts";
import { addPostCommand } from "./post.ts";
import { addQueuesCommand } from "./queues.ts";
import { addRedriveCommand } from "./redrive.ts";
import { addSchedulesCommand } from "./schedules.ts";
import { addStatsCommand } from "./stats.ts";
import { addTailCommand } from "./tail.ts";
import { addWorkCommand } from "./work.ts";

/** Adds the commands that talk to a running server. */
export function addRemoteCommands(program: Command): void {
  addQueuesCommand(program);
  addPostCommand(program);
  addTailCommand(program);
  addBodyCommand(program);
  addWorkCommand(program);
  addJobsCommand(program);
  addSchedulesCommand(program);
  addStatsCommand(program);
  addRedriveCommand(program);
}
