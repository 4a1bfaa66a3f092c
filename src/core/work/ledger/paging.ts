// Most changes to a ledger touch only pages that are already in memory, and an `await` for each would cost more than the
// change. So the steps are synchronous, and one that meets a page which is not there is run again once it is.

/** What a step throws when it needs a page from the store. It is no `Error`, whose stack would cost more than the page. */
export class PageFault {
  constructor(readonly load: () => Promise<unknown>) {}
}

/** Runs a step until it has all the pages that it needs. A step that throws must leave nothing half done. */
export async function paging<Result>(step: () => Result): Promise<Result> {
  for (;;) {
    try {
      return step();
    } catch (error) {
      if (!(error instanceof PageFault)) throw error;
      await error.load();
    }
  }
}
