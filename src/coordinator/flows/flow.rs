//! One flow as data: which calls are due, and what each answer makes of it. Nothing here does I/O or reads a clock.
//!
//! ```text
//! Prepared ──submit──▶ Submitted ──every step done──▶ Succeeded
//!    │                    │ a saga's step fails
//!    └──────abort──────▶ Aborting ──every step undone──▶ Failed
//! ```

use serde::{Deserialize, Serialize};

use crate::coordinator::calls::CallOutcome;
use crate::types::{Gid, Xid};

const MAX_PAUSE_MS: u64 = 300_000;
const MAX_REASON_CHARS: usize = 1000;

/// The pattern of a flow: TCC, saga or message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Tcc,
    Saga,
    Msg,
}

impl Kind {
    /// Every kind, in the order of the figures in `FlowStats`.
    pub const ALL: [Self; 3] = [Self::Tcc, Self::Saga, Self::Msg];

    /// Returns the kind as `trans_type` spells it.
    pub fn as_str(self) -> &'static str {
        ["tcc", "saga", "msg"][self as usize]
    }

    /// Returns what the two calls of a step are called.
    pub fn ops(self) -> [&'static str; 2] {
        if self == Self::Tcc { ["confirm", "cancel"] } else { ["action", "compensate"] }
    }
}

/// How far a flow has come, in DTM's words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    Prepared,
    Submitted,
    Aborting,
    #[serde(rename = "succeed")]
    Succeeded,
    Failed,
}

impl Stage {
    /// Returns the stage as the API spells it.
    pub fn as_str(self) -> &'static str {
        ["prepared", "submitted", "aborting", "succeed", "failed"][self as usize]
    }

    /// Returns whether the flow has ended.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Succeeded | Self::Failed)
    }
}

/// How far one step has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Progress {
    #[default]
    Pending,
    Done,
    /// It failed, or its outcome was not learned. Either way it may have had an effect.
    Tried,
    Undone,
}

/// The calls that have not got on since the last one that did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Setback {
    pub attempts: u32,
    /// Those that double the pause: all but "still working".
    pub faults: u32,
    pub retry_at_ms: u64,
    pub reason: String,
}

/// One branch of a flow: a call, and the call that undoes it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    pub id: String,
    /// An empty URL stands for a call that succeeds.
    pub forward: String,
    pub backward: String,
    pub payload: String,
    /// The earlier steps that must be done first, and are undone after it.
    pub after: Vec<usize>,
    pub progress: Progress,
    /// Whether its forward call succeeded, if it has been answered for good.
    pub outcome: Option<bool>,
    pub setback: Option<Setback>,
}

/// A flow's timeouts, retries and headers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rules {
    /// From its start, until a TCC or a saga is aborted, or a message's sender is asked.
    pub timeout_ms: Option<u64>,
    pub call_timeout_ms: u64,
    pub first_pause_ms: u64,
    /// How often a forward call of a saga or a message is repeated.
    pub retry_limit: Option<u32>,
    /// A saga takes no failure for final.
    pub retry_forward: bool,
    /// A TCC calls its branches in no order.
    pub concurrent: bool,
    pub delay_ms: u64,
    pub headers: Vec<(String, String)>,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            timeout_ms: None,
            call_timeout_ms: 10_000,
            first_pause_ms: 1000,
            retry_limit: None,
            retry_forward: false,
            concurrent: false,
            delay_ms: 0,
            headers: Vec::new(),
        }
    }
}

/// One TCC transaction, saga or message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flow {
    pub gid: Gid,
    pub kind: Kind,
    pub stage: Stage,
    /// The global transaction whose decision submits or aborts it.
    pub xid: Option<Xid>,
    pub rules: Rules,
    pub steps: Vec<Step>,
    /// Asks a message's sender whether it committed. Only its `forward` is used.
    pub check_back: Step,
    /// Of the steps as they were given, to tell a repeated request from another with the same gid.
    pub digest: [u8; 16],
    pub begun_ms: u64,
    pub ended_ms: Option<u64>,
    /// Why it is aborted, or was given up.
    pub reason: Option<String>,
    /// The store has gone back in time, so it may have ended since. It waits for its caller or an operator.
    pub in_doubt: bool,
    #[serde(skip)]
    pub hold: Option<Hold>,
}

/// Why a flow's global transaction does not let it go on without an operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    Blocked,
    InDoubt,
    /// A restored store has the flow, and nothing of the transaction.
    Lost,
}

/// One call of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Task {
    CheckBack,
    Forward(usize),
    Backward(usize),
}

impl Flow {
    /// Makes a flow that is prepared and under no xid.
    pub fn new(gid: Gid, kind: Kind, rules: Rules, steps: Vec<Step>) -> Self {
        let hash = blake3::hash(&postcard::to_stdvec(&steps).expect("steps hold only what postcard can encode"));
        Self {
            gid,
            kind,
            stage: Stage::Prepared,
            xid: None,
            rules,
            steps,
            check_back: Step { id: "00".into(), ..Step::default() },
            digest: std::array::from_fn(|at| hash.as_bytes()[at]),
            begun_ms: 0,
            ended_ms: None,
            reason: None,
            in_doubt: false,
            hold: None,
        }
    }

    /// Returns the step that a call belongs to.
    pub fn step(&self, task: Task) -> &Step {
        match task {
            Task::CheckBack => &self.check_back,
            Task::Forward(at) | Task::Backward(at) => &self.steps[at],
        }
    }

    fn step_mut(&mut self, task: Task) -> &mut Step {
        match task {
            Task::CheckBack => &mut self.check_back,
            Task::Forward(at) | Task::Backward(at) => &mut self.steps[at],
        }
    }

    /// Returns the URL and the `op` of a call.
    pub fn target(&self, task: Task) -> (&str, &'static str) {
        match (task, self.kind.ops()) {
            (Task::CheckBack, _) => (&self.check_back.forward, "msg"),
            (Task::Forward(at), [op, _]) => (&self.steps[at].forward, op),
            (Task::Backward(at), [_, op]) => (&self.steps[at].backward, op),
        }
    }

    fn may_start(&self, step: &Step) -> bool {
        step.progress == Progress::Pending && step.after.iter().all(|&at| self.steps[at].progress == Progress::Done)
    }

    fn needs_undoing(step: &Step) -> bool {
        matches!(step.progress, Progress::Done | Progress::Tried)
    }

    /// Returns the calls that nothing stands in the way of, each with the time from which it may be made.
    pub fn tasks(&self) -> Vec<(Task, u64)> {
        let places = 0..self.steps.len();
        let (mut tasks, from_ms): (Vec<_>, _) = match self.stage {
            _ if self.in_doubt => return Vec::new(),
            Stage::Prepared if self.kind == Kind::Msg && self.xid.is_none() => {
                (vec![Task::CheckBack], self.begun_ms + self.rules.timeout_ms.unwrap_or_default())
            }
            Stage::Submitted => {
                let ready = places.filter(|&at| self.may_start(&self.steps[at]));
                (ready.map(Task::Forward).collect(), self.begun_ms + self.rules.delay_ms)
            }
            Stage::Aborting => {
                let mut due: Vec<_> = self.steps.iter().map(Self::needs_undoing).collect();
                for later in self.steps.iter().filter(|step| Self::needs_undoing(step)) {
                    later.after.iter().for_each(|&at| due[at] = false);
                }
                (places.filter(|&at| due[at]).map(Task::Backward).collect(), 0)
            }
            Stage::Prepared | Stage::Succeeded | Stage::Failed => return Vec::new(),
        };
        // Newest first and one at a time, as DTM does. But a branch that has failed once holds up no other.
        if self.takes_turns() {
            let next = tasks.iter().rposition(|&task| self.step(task).setback.is_none());
            tasks = tasks
                .iter()
                .enumerate()
                .filter(|&(at, &task)| Some(at) == next || self.step(task).setback.is_some())
                .map(|(_, &task)| task)
                .collect();
        }
        let due = |task| (task, self.step(task).setback.as_ref().map_or(from_ms, |setback| setback.retry_at_ms));
        tasks.into_iter().map(due).collect()
    }

    fn takes_turns(&self) -> bool {
        self.kind == Kind::Tcc && !self.rules.concurrent
    }

    /// Returns whether calls that do not depend on this one wait for its answer.
    pub fn holds_up_others(&self, task: Task) -> bool {
        self.takes_turns() && self.steps.len() > 1 && self.step(task).setback.is_none()
    }

    /// Returns when the flow is aborted for taking too long, if it can be.
    pub fn deadline_ms(&self) -> Option<u64> {
        let can_time_out =
            matches!((self.kind, self.stage), (Kind::Tcc, Stage::Prepared) | (Kind::Saga, Stage::Submitted));
        self.rules
            .timeout_ms
            .filter(|_| can_time_out && self.xid.is_none() && !self.in_doubt)
            .map(|ms| self.begun_ms + ms)
    }

    /// Lets the forward calls begin.
    pub fn submit(&mut self, now_ms: u64) {
        self.stage = Stage::Submitted;
        self.in_doubt = false;
        self.hold = None;
        self.check_back.setback = None;
        self.conclude(now_ms);
    }

    /// Starts to undo every step that may have had an effect. A message is given up instead.
    pub fn abort(&mut self, reason: &str, now_ms: u64) {
        if self.kind == Kind::Msg {
            return self.give_up(reason, now_ms);
        }
        // A step is called only once those before it are durably done, so these are all that can have been.
        for at in (0..self.steps.len()).filter(|&at| self.may_start(&self.steps[at])).collect::<Vec<_>>() {
            self.steps[at].progress = Progress::Tried;
        }
        self.steps.iter_mut().for_each(|step| step.setback = None);
        self.stage = Stage::Aborting;
        self.in_doubt = false;
        self.hold = None;
        self.reason = Some(format!("{reason:.MAX_REASON_CHARS$}"));
        self.conclude(now_ms);
    }

    /// Decides a flow that is in doubt. Any of its steps may have been called since the backup.
    pub fn settle(&mut self, commit: bool, reason: &str, now_ms: u64) {
        if commit {
            // Either would abort it as if the later steps had never run.
            if self.kind == Kind::Saga {
                self.rules.timeout_ms = None;
                self.rules.retry_limit = None;
            }
            return self.submit(now_ms);
        }
        let pending = self.steps.iter_mut().filter(|step| step.progress == Progress::Pending);
        pending.for_each(|step| step.progress = Progress::Tried);
        self.abort(reason, now_ms);
    }

    /// Ends the flow as failed, with no further call.
    pub fn give_up(&mut self, reason: &str, now_ms: u64) {
        self.reason = Some(format!("{reason:.MAX_REASON_CHARS$}"));
        self.end(Stage::Failed, now_ms);
    }

    fn conclude(&mut self, now_ms: u64) {
        match self.stage {
            Stage::Submitted if self.steps.iter().all(|step| step.progress == Progress::Done) => {
                self.end(Stage::Succeeded, now_ms)
            }
            Stage::Aborting if !self.steps.iter().any(Self::needs_undoing) => self.end(Stage::Failed, now_ms),
            _ => {}
        }
    }

    /// What is kept of it holds neither payloads nor headers.
    fn end(&mut self, stage: Stage, now_ms: u64) {
        self.stage = stage;
        self.ended_ms = Some(now_ms);
        self.in_doubt = false;
        self.hold = None;
        self.rules.headers.clear();
        self.steps.iter_mut().for_each(|step| step.payload = String::new());
    }

    /// Takes in the answer to a call. False if that changed nothing that must be stored.
    pub fn note(&mut self, task: Task, outcome: CallOutcome, now_ms: u64) -> bool {
        let stage = match task {
            Task::CheckBack => Stage::Prepared,
            Task::Forward(_) => Stage::Submitted,
            Task::Backward(_) => Stage::Aborting,
        };
        if self.stage != stage {
            return false;
        }
        let call = format!("{} {}", self.target(task).1, self.step(task).id);
        let is_final = self.kind == Kind::Saga && !self.rules.retry_forward;
        match (task, outcome) {
            (Task::CheckBack, CallOutcome::Success) => self.submit(now_ms),
            (Task::CheckBack, CallOutcome::Failure) => self.abort("its sender did not commit", now_ms),
            (Task::Forward(at), CallOutcome::Failure) if is_final => {
                self.steps[at].outcome = Some(false);
                self.abort(&format!("{call} failed"), now_ms);
            }
            (Task::Forward(at) | Task::Backward(at), CallOutcome::Success) => {
                let progress = if stage == Stage::Submitted { Progress::Done } else { Progress::Undone };
                let step = &mut self.steps[at];
                step.progress = progress;
                step.setback = None;
                step.outcome = step.outcome.or((progress == Progress::Done).then_some(true));
                self.conclude(now_ms);
            }
            (_, outcome) => return self.set_back(task, &call, outcome, now_ms),
        }
        true
    }

    fn set_back(&mut self, task: Task, call: &str, outcome: CallOutcome, now_ms: u64) -> bool {
        let Setback { attempts, faults, .. } = self.step(task).setback.clone().unwrap_or_default();
        let first_ms = self.rules.first_pause_ms;
        let doubled_ms = (first_ms << faults.min(20)).min(MAX_PAUSE_MS.max(first_ms));
        let attempts = attempts.saturating_add(1);
        let faults = faults.saturating_add((outcome != CallOutcome::Ongoing).into());
        let (reason, pause_ms) = match outcome {
            CallOutcome::Unclear(reason) => (reason, doubled_ms),
            CallOutcome::Ongoing => ("it is still working".into(), first_ms),
            CallOutcome::Failure | CallOutcome::Success => ("it failed, which this call may not".into(), doubled_ms),
        };
        let limit = self.rules.retry_limit.filter(|_| matches!(task, Task::Forward(_)) && self.kind != Kind::Tcc);
        let summary = format!("{call} was given up after {attempts} attempts: {reason}");
        self.step_mut(task).setback = Some(Setback { attempts, faults, retry_at_ms: now_ms + pause_ms, reason });
        if limit.is_some_and(|limit| attempts > limit) {
            self.abort(&summary, now_ms);
        }
        limit.is_some()
    }

    /// Returns what stops the flow from finishing.
    pub fn problem(&self) -> Option<String> {
        let waits = match self.hold {
            _ if self.in_doubt => {
                Some("the store was restored, so it may have ended since; see `rowback flows settle`")
            }
            Some(Hold::Lost) => Some("the store was restored, and lacks its transaction; see `rowback flows settle`"),
            Some(Hold::InDoubt) => Some("its global transaction is in doubt; see `rowback tx settle`"),
            Some(Hold::Blocked) => Some("the rollback of its global transaction is blocked; see `rowback tx show`"),
            None => None,
        };
        if let Some(reason) = waits {
            return Some(reason.into());
        }
        let (task, setback) =
            self.tasks().into_iter().find_map(|(task, _)| Some((task, self.step(task).setback.as_ref()?)))?;
        Some(format!(
            "{} {}, attempt {}: {}",
            self.target(task).1,
            self.step(task).id,
            setback.attempts,
            setback.reason
        ))
    }

    /// Returns about how much the flow takes in memory and in the store.
    pub fn bytes(&self) -> usize {
        let step =
            |step: &Step| 256 + step.forward.len() + step.backward.len() + step.payload.len() + 8 * step.after.len();
        let headers = self.rules.headers.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>();
        512 + headers + step(&self.check_back) + self.steps.iter().map(step).sum::<usize>()
    }
}
