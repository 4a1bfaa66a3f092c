// SQS's own limits, where several actions need them.

export const MAX_BATCH_ENTRIES = 10;
export const MAX_MESSAGE_BYTES = 2 ** 20;
export const MAX_DELAY_SECONDS = 900;
export const MAX_WAIT_SECONDS = 20;
export const MAX_VISIBILITY_SECONDS = 43_200;
export const MAX_POLICY_BYTES = 20 * 1024;
