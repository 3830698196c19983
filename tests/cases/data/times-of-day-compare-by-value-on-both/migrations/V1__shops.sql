create table shops (name text, opens time unique, closes time);
insert into shops values ('ann', '09:30', '18:00:00'), ('bob', '09:30:15', '18:00'), ('cy', '10:00:00.000', '20:00');
