PRAGMA application_id = 1112100674;
PRAGMA user_version = 3;
BEGIN TRANSACTION;
CREATE TABLE algorithms (position INTEGER PRIMARY KEY, label TEXT UNIQUE NOT NULL, definition TEXT NOT NULL, revision INTEGER NOT NULL DEFAULT 0);
INSERT INTO "algorithms" VALUES(1,'Random','Random',0);
CREATE TABLE problems (
    position INTEGER PRIMARY KEY, label TEXT UNIQUE NOT NULL, definition TEXT NOT NULL,
    n_var INTEGER, n_constraints INTEGER, best_known REAL, source TEXT
, n_obj INTEGER NOT NULL DEFAULT 1, budget INTEGER, known_front BLOB);
INSERT INTO "problems" VALUES(1,'engineering/spring','engineering/spring with 3 variables',3,4,0.012665232793,'Du et al. (2025), J. Beijing Univ. Aeronautics and Astronautics 51(6), section 4',1,10,NULL);
CREATE TABLE runs (
    algorithm TEXT, problem TEXT, run INTEGER, seed INTEGER, n_eval INTEGER, f REAL, cv REAL, error TEXT,
    seconds REAL, design TEXT, trace TEXT, iterations_to_accuracy INTEGER, iterations_to_zero INTEGER, improvements TEXT, front BLOB, own_seconds REAL, PRIMARY KEY (algorithm, problem, run)
);
INSERT INTO "runs" VALUES('Random','engineering/spring',0,945003092,10,2.99672422486367440175e-01,9.91385843812592870705e-01,NULL,5.03554649999387038405e-02,'{"wire_diameter": 0.21770715909776922, "coil_diameter": 0.5120192428896227, "coils": 10.348524684376368}','[[0.7176458458132325, 0.994970192421935], [0.7176458458132325, 0.994970192421935], [0.7176458458132325, 0.994970192421935], [0.7176458458132325, 0.994970192421935], [0.7176458458132325, 0.994970192421935], [0.7176458458132325, 0.994970192421935], [0.29967242248636744, 0.9913858438125929], [0.29967242248636744, 0.9913858438125929], [0.29967242248636744, 0.9913858438125929], [0.29967242248636744, 0.9913858438125929]]',NULL,NULL,'[]',NULL,5.64997000000122540086e-04);
CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "settings" VALUES('seed','1');
INSERT INTO "settings" VALUES('budget','10');
INSERT INTO "settings" VALUES('iterations','null');
CREATE TABLE versions (package TEXT, version TEXT, PRIMARY KEY (package, version));
INSERT INTO "versions" VALUES('Python','3.11.7');
INSERT INTO "versions" VALUES('pymoo-bio','0.2.0');
INSERT INTO "versions" VALUES('pymoo','0.6.2');
INSERT INTO "versions" VALUES('nevergrad','1.0.12');
INSERT INTO "versions" VALUES('numpy','2.4.6');
INSERT INTO "versions" VALUES('scipy','1.17.1');
INSERT INTO "versions" VALUES('cma','4.6.0');
INSERT INTO "versions" VALUES('minionpy','1.9.1');
INSERT INTO "versions" VALUES('fcmaes','2.1.0');
INSERT INTO "versions" VALUES('coco-experiment','2.8.2');
INSERT INTO "versions" VALUES('optuna','5.1.0');
INSERT INTO "versions" VALUES('torch','2.13.0+cpu');
INSERT INTO "versions" VALUES('PyNomadBBO','4.6.0');
INSERT INTO "versions" VALUES('egobox','1.0.0');
INSERT INTO "versions" VALUES('tmm','0.2.0');
INSERT INTO "versions" VALUES('scikit-rf','2.3.0');
INSERT INTO "versions" VALUES('control','0.10.2');
INSERT INTO "versions" VALUES('anastruct','1.7.0');
INSERT INTO "versions" VALUES('cantera','3.2.0');
INSERT INTO "versions" VALUES('neuralfoil','0.3.3');
COMMIT;
