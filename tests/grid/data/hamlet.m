function mpc = hamlet
%HAMLET  Five buses in ohms and kW, with the substation's bus listed second.
mpc.version = '2';
mpc.baseMVA = 50/5;
mpc.bus = [ % Pd and Qd in kW and kvar
	10	1	400	120	0	0	1	1	0	20	1	1.05	0.95;
	7	3	0	0	0	0	1	1	0	20	1	1	1;
	30	1	250.5	80	0.01	0.2	1	1	0	20	1	1.05	0.95;
	20	1	900/3	-40	0	0	1	1	0	20	1	1.06	0.94;
	99	4	500	0	0	0	1	1	0	20	1	1.05	0.95;
];
mpc.gen = [
	7	0	0	10	-10	1.03	100	1	10	0;
	20	0.2	0.05	0.3	-0.3	1	100	1	0.6	0.1;
];
mpc.branch = [ % r and x in ohms
	7	10	0.8	1.6	0.002	5	0	0	0	0	1;
	30	10	2	4	0.004	0	0	0	1.04	0	1;
	10	20	4	2	0	1	0	0	0	0	1;
	20	10	12	6	0	1	0	0	0	0	1;
	20	30	1	1	0	0	0	0	0	0	0;
];
mpc.gencost = [
	2	0	0	3	0	35	0;
	2	0	0	3	10	4	1;
];
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
ohms = mpc.bus(1, BASE_KV)^2 / mpc.baseMVA;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / ohms;
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
