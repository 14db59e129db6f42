// The tests share one browser and one deployment, so they run in one process, one after another.

import "./repair.js";
import "./watching.js";
import "./tables.js";
import "./flows.js";
import "./access.js";
