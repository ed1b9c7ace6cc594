// All tasks, newest first.

import { send } from "../api.js";
import { badge, card, empty, heading, link, table } from "../dom.js";
import { taskTitle } from "../format.js";
import { moment } from "../time.js";

/** @type {(page: import("../page.js").Page) => Child} */
export function tasks(page) {
  const launch = () => page.may("operator") && link("launch", "Launch a task", "button primary");
  /** @type {(task: Task, isRunning: boolean) => Child[]} */
  const row = (task, isRunning) => {
    const stop = () => page.action("Stop", () => send("DELETE", `tasks/${task.id}`), `Stop task ${task.id}? Its results stay.`);
    const title = link(`results/${task.id}`, taskTitle(task));
    return [title, badge(isRunning ? "running" : "ended"), task.group, task.fields.join(", "), task.secure ? "secure sums" : "local", task.slot ?? "each terminal's own", moment(task.created), isRunning && page.may("operator") && stop()];
  };
  return [
    heading("Tasks", launch()),
    page.live(() => page.list("tasks"), (listing) => {
      if (listing.items.length === 0) return empty("No task has been launched", "A task says which fields a group of terminals reports.", launch());
      // A task with no fields only marks the end of another.
      const rows = listing.items.filter((task) => task.fields.length > 0).map((task) => row(task, !task.ended));
      return card(null, table(["Task", "State", "Group", "Fields", "Noise", "Slot", "Launched", ""], rows), page.pager(listing));
    }),
  ];
}
