create table tries (n int);
