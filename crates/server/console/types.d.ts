// The API's answers, as far as the console reads them. `/api/v1/openapi.json` describes them whole.

/// <reference types="uplot" />

type Child = Node | string | number | null | undefined | false | Child[];
type Role = "reader" | "viewer" | "operator" | "admin";
type Query = Record<string, string | number | boolean | null | undefined>;
type Interval = [number, number];

interface Listing<T> { items: T[]; next: string | null }
interface Caller { name: string; role: Role }
interface TokenRecord extends Caller { created: number }
interface Preference { alpha: number; beta: number }
interface LogEntry { id: number; time: number; group: string; kind: string; message: string; by?: string }

interface Task { id: number; name: string; group: string; fields: string[]; period_ms: number; created: number; slot?: string; summary?: string; secure?: Secure; time_zone?: string; ended?: boolean }
interface Secure { budget: string; noise: string; helper: string; cohorts?: string[] }
type Tags = Record<string, Record<string, number>>;
interface SumProgress { closed: number; reports: number; pending: number; recorded: number; late: number; warnings: string[] }
interface Findings {
  share_above?: number;
  share_above_interval?: Interval;
  share_below?: number;
  share_below_interval?: Interval;
  difference?: number;
  difference_interval?: Interval;
  share_differences?: Record<string, { difference: number; interval: Interval }>;
  sides?: { name: string; sign: number; mean: number; mean_interval: Interval; terminals: number; reports: number }[];
}
interface Place { cell: string; share: number; share_interval: Interval | null; mean: number | null; mean_interval: Interval | null }
interface CellMap { field: string; mean_of?: string; terminals: number; elsewhere: Place; warnings?: string[]; features: { geometry: { coordinates: [number, number][][] }; properties: Place }[] }
interface SeriesPoint extends Findings { start?: number; hour?: number; mean: number; mean_interval: Interval; terminals: number; reports: number; shares?: Record<string, number> }
interface Series { field: string; cohort?: string; by: string; series: SeriesPoint[]; left_out: number }
interface Estimate extends Findings {
  field: string;
  unit?: string;
  cohort?: string;
  reports: number;
  terminals: number;
  mean: number;
  mean_interval: Interval;
  no_value_share?: number;
  total?: number;
  total_interval?: Interval;
  cut_off_share?: number;
  cut_off_interval?: Interval;
  excluded?: number;
  late?: number;
  warnings?: string[];
  histogram: number[];
  levels: number[];
  categories?: { label: string; share: number; interval: Interval | null }[];
}
interface Figure { name: string; value: number; interval?: Interval | null; isShare?: boolean; remark?: string }
/** The times that an answer is of, and when its task began. */
interface Extent { zone: string; from: number; to: number; launched: number }
interface Answers { question: Record<string, unknown>; extent: Extent; series: Series[]; typical: Series[]; estimates: Estimate[] }
interface Publication { id: number; title: string; created: number; task: number; question: Record<string, string | number | string[]>; estimates: Estimate[]; series: Series[]; typical: Series[]; withheld: number }
interface Outlook { portion: string; reports_per_window: number; epsilon: number; questions: { title: string; error: number | null; verdict: string }[]; comparison: Comparison }
interface Comparison { slot: string; mean: number; designs: { title: string; error: number; advised_high: number; advised_error: number }[] }

interface Group { name: string; task: number; live: number; trial: number; pending: number; preference: Preference | null }
interface Totals {
  group: Group;
  terminals: number;
  online: number;
  without_budget: number;
  health: Record<string, number>;
  releases: Record<string, number>;
  budgets: Record<string, number>;
}
interface CountedGroup extends Totals { watched: boolean }
interface Overview extends Totals { policies: Component[]; watch: Watch | null }

interface Terminal {
  name: string;
  group: string;
  label: string;
  tags?: Record<string, string>;
  tag_history?: Record<string, { from: number; value: string }[]>;
  status: { release: number; task: number; proven: boolean; spent: number; spooled: number; faults: number; notice?: string };
  last_seen: number | null;
  reports: number;
  spent: number;
  pacing: { budget: string | null; slot: string; summary: string } | null;
  authenticated: boolean;
  without_budget: boolean;
  health: { state: string; reason: string };
}

interface Component { digest: string; name: string; version: string; role: string; size: number; preference: Preference | null; curve: number[] }
interface Release {
  id: number;
  group: string;
  stage: string;
  note: string;
  components: Component[];
  settings: Record<string, object>;
  canaries: string[];
  since: number;
  previous: number;
  rollout: { soak: string | null; timeout: string | null };
  followed_by?: number;
  never_live?: boolean;
}
interface Examination {
  inspection: {
    name: string;
    version: string;
    summary: string;
    slot: string;
    wit: string;
    size: number;
    digest: string;
    signer: string | null;
    imports: string[];
    assets: { name: string; size: number; refused: string | null }[];
    curve: number[];
  };
  check: string;
  warnings: string[];
  failure: string | null;
  author: string | null;
}

interface Levels { privacy: number; utility: number }
interface Measured extends Levels { time: number; epsilon: number; thresholds?: Levels }
interface Watch {
  thresholds: Levels;
  history: Measured[];
  controller: { conflict: string | null };
  error: string | null;
  warnings: string[];
  findings: { privacy: number | null; epsilon_per_day: number | null; guess: { f1?: number; r2?: number } } | null;
}
