-- A journal as format 1 stores it. Every later version must open it, so this file never changes.
PRAGMA application_id = 1112100682;
PRAGMA user_version = 1;
CREATE TABLE about (name TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO about VALUES('variables','[{"name": "x", "kind": "real", "bounds": [0.0, 1.0]}, {"name": "n", "kind": "integer", "bounds": [1.0, 3.0]}, {"name": "kind", "kind": "choice", "options": ["a", null]}, {"name": "rate", "kind": "log", "bounds": [0.1, 10.0]}]');
INSERT INTO about VALUES('sizes','{"F": 1, "G": 2, "H": 0}');
CREATE TABLE evaluations (
    number INTEGER PRIMARY KEY, point TEXT NOT NULL, outputs TEXT NOT NULL, extras TEXT NOT NULL,
    seconds REAL NOT NULL, cause TEXT, details TEXT NOT NULL, finished REAL NOT NULL, function TEXT NOT NULL
);
CREATE INDEX by_point ON evaluations (point);
INSERT INTO evaluations VALUES(1,'[0.5, 2, 1, 1.0]','{"F": [2.04], "G": [-0.1, -9.0], "H": []}','{"note": "fine"}',0.25,NULL,'',1797873000.5,'0123456789abcdef');
INSERT INTO evaluations VALUES(2,'[0.95, 1, 0, 2.5]','{}','{}',0.5,'The function returned None','',1797873001.0,'0123456789abcdef');
