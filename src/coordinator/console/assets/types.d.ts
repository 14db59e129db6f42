// The JSON of docs/reference/http-api.md, and what a page is. Only the type checker reads this file.

type Status = "active" | "committed" | "rolling_back" | "rolled_back" | "blocked" | "unknown";
type Mode = "off" | "on" | "strict";
type Side = "before" | "after" | "current";

interface Branch {
  branch_id: number;
  database: string;
  mode: "at" | "xa";
  why: string;
  tables: string[];
  registered_at_ms: number;
  finished: boolean;
}

interface ConflictRow {
  table: string;
  key: string;
  problem: string | null;
  /** Null if the table cannot be read. */
  exists: Record<Side, boolean | null>;
  columns: (Record<Side, string | null> & { name: string; differs: boolean })[];
}

interface Conflict {
  fingerprint: string;
  branch_id: number;
  reason: string;
  can_force: boolean;
  row_count: number;
  rows: ConflictRow[];
}

interface Transaction {
  xid: string;
  status: Status;
  name: string | null;
  begun_at_ms: number;
  timeout_ms: number;
  age_ms: number;
  finished: boolean;
  reason: string | null;
  problem: string | null;
  branch_count: number;
  branches: Branch[];
  conflict?: Conflict | null;
  conflict_error?: string | null;
}

interface Outcome {
  xid: string;
  status: Status;
}

type FlowKind = "tcc" | "saga" | "msg";

interface FlowStep {
  branch_id: string;
  progress: "pending" | "done" | "tried" | "undone";
  forward: string;
  backward: string;
  attempts: number;
  problem: string | null;
}

interface Flow {
  gid: string;
  kind: FlowKind;
  status: "prepared" | "submitted" | "aborting" | "succeed" | "failed";
  xid: string | null;
  reason: string | null;
  problem: string | null;
  begun_at_ms: number;
  ended_at_ms: number | null;
  age_ms: number;
  step_count: number;
  steps: FlowStep[];
}

interface AuditEntry {
  id: string;
  at_ms: number;
  /** Null for a change of settings. */
  xid: string | null;
  action: string;
  outcome: "pending" | "applied" | "unknown";
  detail: string;
  row_count: number;
  abridged: boolean;
  by: string;
  reason: string;
  rows: ConflictRow[];
}

interface GlobalLock {
  table: string;
  key: string;
  shared: boolean;
  holder: string;
  age_ms: number;
  waiter_count: number;
}

interface Wait {
  waiter: string;
  holders: string[];
  table: string;
  key: string;
  waited_ms: number;
}

interface LinkedProxy {
  name: string;
  database: string;
  linked_at_ms: number;
}

interface LockModes {
  mode: Mode;
  tables: Record<string, Mode>;
  lagging: string[];
}

interface TableSetting {
  undo: "on" | "off" | "default";
  allow_triggers: boolean;
  require_xid: boolean;
}

interface TableSettings {
  tables: Record<string, TableSetting>;
  lagging: string[];
  outdated: string[];
  warnings: Record<string, string>;
}

type Counter = "begun" | "committed" | "rolled_back" | "timed_out" | "deadlocks" | "lock_timeouts";
type Gauge =
  "active" | "rolling_back" | "blocked" | "in_doubt" | "locks" | "waiters" | "undo_backlog" | "oldest_ms" | "proxies";

interface Stats extends Record<Counter | Gauge, number> {
  now_ms: number;
  duration: { bounds_ms: number[]; counts: number[] };
}

/** What a GET of each route returns. */
interface Routes {
  stats: Stats;
  transactions: { transactions: Transaction[]; next: string | null };
  flows: { flows: Flow[]; next: string | null };
  locks: { locks: GlobalLock[]; next: string | null };
  waits: { waits: Wait[] };
  proxies: { proxies: LinkedProxy[] };
  audit: { entries: AuditEntry[]; next: string | null };
  "lock-mode": LockModes;
  tables: TableSettings;
}

/** A query's parameters. Empty ones are left out. */
type Query = Record<string, string | number | null>;

type Child = Node | string | number | null | undefined | false | Child[];

interface View {
  title: string;
  element: HTMLElement;
  /** Asks the coordinator, and shows the answer. */
  refresh(): Promise<void>;
}
